"""The cells that a plan joins, where those are not simply all of both slices, equally."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from tpdate_dist.data.slices import Slices
from tpdate_dist.execution.coupling.pair_job import PairJob
from tpdate_dist.interface.settings import Settings
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.runs.align import read_shared, states_url
from tpdate_dist.runs.samples import cell_weights
from tpdate_dist.store import plans, storage
from tpdate_dist.store.run_folder import Stage


@dataclass(frozen=True, eq=False)
class Participants:
    """The earlier slice's `rows`, with their `weights`, and the later slice's `cols`.

    The solver gives every column the same mass, so a cell of a small sample stands several times
    in `cols`. `shape` has the numbers of cells of the whole slices.
    """

    rows: Ints
    weights: Floats
    cols: Ints
    shape: tuple[int, int]

    @classmethod
    def of(cls, settings: Settings, slices: Slices, aligned: Stage, pair: int) -> Self:
        own, other = (cell_weights(piece) for piece in slices.fitted[pair : pair + 2])
        rows, cols = np.arange(len(own)), np.arange(len(other))
        if settings.overlap == "partial":
            rows, cols = map(np.flatnonzero, read_shared(aligned, pair))
        if np.ptp(other) > 0:
            # Rounding along a path through each sample leaves every place its weight.
            states = storage.read_array(states_url(aligned, pair + 1))
            cols = cols[KDTree(states[cols, slices.modalities["spatial"]], leafsize=1).indices]
            cols = cols[np.argsort(other[cols], kind="stable")]
            copies = np.diff(np.rint(np.cumsum(other[cols] / other.min())), prepend=0)
            cols = np.sort(np.repeat(cols, copies.astype(int)))
        return cls(rows, own[rows], cols, (len(own), len(other)))

    @property
    def whole(self) -> bool:
        every = all(
            np.array_equal(a, range(n))
            for a, n in zip((self.rows, self.cols), self.shape, strict=True)
        )
        return every and np.ptp(self.weights) == 0

    def narrowed(self, job: PairJob) -> PairJob:
        """The job on these cells alone, with all of its files beside its scratch folder."""
        if self.whole:
            return job
        source, target, out = (f"{job.scratch}-{name}" for name in ("source", "target", "plan"))
        storage.write_array(source, storage.read_array(job.source)[self.rows])
        storage.write_array(target, storage.read_array(job.target)[self.cols])
        mass = self.weights * (1 if job.source_mass is None else job.source_mass[self.rows])
        return replace(job, source=source, target=target, out=out, source_mass=mass)

    def widen(self, solved: PairJob, out: str) -> None:
        """Write the plan of the narrowed job over the whole slices."""
        if not self.whole:
            plan = plans.read_plan(solved.out).tocoo()
            entries = {"rows": self.rows[plan.row], "cols": self.cols[plan.col], "mass": plan.data}
            plans.write_part(out, 0, entries)
            plans.seal(out, self.shape, 1)
