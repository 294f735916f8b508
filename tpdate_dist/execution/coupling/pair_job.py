"""One pair of slices to couple, described by where its files are."""

from dataclasses import dataclass

from tpdate_dist.coupling.multiscale.levels import WarmStart
from tpdate_dist.coupling.options import SolverOptions
from tpdate_dist.coupling.problem import Problem
from tpdate_dist.lagrangians import Lagrangian
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.store import storage


@dataclass(frozen=True)
class PairJob:
    """`source` and `target` are zarr arrays of states, and the plan goes to `out`.

    `scratch` holds the checkpoint, and must belong to this job alone. `pair` and `trial` tag its
    gauges.
    """

    source: str
    target: str
    lagrangian: Lagrangian
    options: SolverOptions
    feature_columns: slice
    out: str
    scratch: str
    source_mass: Floats | None = None
    pair: int = 0
    trial: str = ""
    constant: float = 0.0

    @property
    def checkpoint(self) -> str:
        return storage.join(self.scratch, "checkpoint.npz")

    def problem(self) -> Problem:
        states = storage.read_array(self.source), storage.read_array(self.target)
        return Problem(
            *states, self.lagrangian, self.source_mass, self.feature_columns, self.constant
        )

    def save(self, start: WarmStart) -> None:
        storage.write_bytes(self.checkpoint, start.to_bytes())

    def saved(self) -> WarmStart | None:
        if not storage.exists(self.checkpoint):
            return None
        return WarmStart.from_bytes(storage.read_bytes(self.checkpoint))
