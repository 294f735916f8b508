"""The cells that a plan joins, where those are not simply all of both slices, equally."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from tpdate_dist.coupling.allowed import Allowed
from tpdate_dist.coupling.result import Convergence
from tpdate_dist.data.slices import Slices
from tpdate_dist.execution.coupling.solve import PairJob, couple_pair
from tpdate_dist.growth.rates import estimate_growth
from tpdate_dist.interface.settings import Settings
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.pipeline import priors
from tpdate_dist.pipeline.lagrangian import Weights
from tpdate_dist.runs.align import read_shared, states_url
from tpdate_dist.runs.samples import cell_weights
from tpdate_dist.store import plans, storage
from tpdate_dist.store.run_folder import Stage


@dataclass(frozen=True, eq=False)
class Participants:
    """The earlier slice's `rows`, with their `weights`, and the later slice's `cols`.

    The solver gives every column the same mass, so a cell of a small sample stands several times
    in `cols`. `shape` has the numbers of cells of the whole slices. `allowed` says which pairs of
    them may be joined, unless all may.
    """

    rows: Ints
    weights: Floats
    cols: Ints
    shape: tuple[int, int]
    allowed: Allowed | None = None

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
        allowed = priors.allowed_between(settings, slices, pair, rows, cols, own[rows])
        return cls(rows, own[rows], cols, (len(own), len(other)), allowed)

    def growth(self, settings: Settings, weights: Weights, slices: Slices, job: PairJob) -> Floats:
        """The relative growth of each earlier cell. One that takes no part in the plan has 1."""
        source, target = storage.read_array(job.source), storage.read_array(job.target)
        column_weights = np.empty(source.shape[1])
        for name, columns in slices.modalities.items():
            column_weights[columns] = weights[name][0]
        prior = None
        if settings.growth_key:
            url = priors.expected_growth_url(slices.fitted[job.pair])
            prior = storage.read_array(url)[self.rows]
        ends, positions = (source[self.rows], target[self.cols]), slices.modalities["spatial"]
        rates = estimate_growth(
            *ends, column_weights, positions, mass=self.weights, prior=prior, seed=settings.seed
        )
        if self.allowed:
            rates *= self.allowed.growth(self.weights * rates)
            rates /= np.average(rates, weights=self.weights)
        growth = np.ones(len(source))
        growth[self.rows] = rates
        return growth

    def couple(self, job: PairJob) -> Convergence:
        """Solve the job on these cells alone, and write its plan over the whole slices."""
        if self._whole:
            return couple_pair(job)
        mass = self.weights * (1 if job.source_mass is None else job.source_mass[self.rows])
        living = mass > 0  # The cells of a label that may become nothing have died.
        rows = self.rows[living]
        source, target, out = (f"{job.scratch}-{name}" for name in ("source", "target", "plan"))
        storage.write_array(source, storage.read_array(job.source)[rows])
        storage.write_array(target, storage.read_array(job.target)[self.cols])
        own = replace(job, source=source, target=target, out=out, source_mass=mass[living])
        if self.allowed:
            allowed = replace(self.allowed, rows=self.allowed.rows[living])
            solve, plan = priors.couple_allowed(own, allowed)
        else:
            solve, plan = couple_pair(own), plans.read_plan(out).tocoo()
        entries = {"rows": rows[plan.row], "cols": self.cols[plan.col], "mass": plan.data}
        plans.write_part(job.out, 0, entries)
        plans.seal(job.out, self.shape, 1)
        return solve

    @property
    def _whole(self) -> bool:
        every = all(
            np.array_equal(a, range(n))
            for a, n in zip((self.rows, self.cols), self.shape, strict=True)
        )
        return every and np.ptp(self.weights) == 0 and self.allowed is None
