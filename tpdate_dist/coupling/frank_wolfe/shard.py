"""A shard owns some rows of the plan. It holds their edges, and does their part of each step."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from tpdate_dist.coupling.edges import entry_rows, row_minima
from tpdate_dist.coupling.parallel import Arrays, ProcessGroup
from tpdate_dist.coupling.problem import Problem
from tpdate_dist.coupling.sampling import partners
from tpdate_dist.coupling.sinkhorn.dual import sinkhorn
from tpdate_dist.coupling.sinkhorn.gibbs import Kernel
from tpdate_dist.coupling.sinkhorn.rounding import round_plan
from tpdate_dist.numerics.arrays import Floats, Ints

# Sinkhorn stops at an L1 error of the column sums. ROUGH will do while the edges and ε are still
# being chosen, and FINEST is the least that float32 can reach.
ROUGH, FINEST = 0.01, 5e-7
MAX_PASSES = 40  # A linear step gives up after this many runs of Sinkhorn. The gap then shows it.


class SinkhornPass(NamedTuple):
    """What one run of Sinkhorn, at one ε, has reached.

    error: the L1 error of the plan's column sums.
    blocked: whether the trust region kept that error from falling further.
    bound: the dual lower bound on the cost of any plan on these edges.
    bias: how far the entropy puts the plan's cost above that bound.
    """

    error: float
    blocked: bool
    bound: float
    bias: float


class Shard(ABC):
    """Every shard must get the same calls. A call that returns one figure returns it on all.

    A row or a column is numbered by its place in `source_cells` or `target_cells`. A shard holds:

    rows, a: (own,) its own rows and their masses.
    edges: (own, m) the costs c of the pairs that may carry mass.
    plan: (own, m) its rows of Γ.
    g, trust_centre: (m,) the column potentials now, and as they were at the last pricing. Both are
        the same on every shard.
    aggregates: (m,) labels of like columns, for Sinkhorn's preconditioner.
    offset: ⟨G − c, Γ⟩, which is the same for every plan.
    """

    def __init__(self, problem: Problem, group: ProcessGroup) -> None:
        self.problem, self.group = problem, group

    def own(self, source_cells: Ints, target_cells: Ints, rows: Ints) -> None:
        """Start afresh with these rows and no edges."""
        self.source_cells, self.target_cells, self.rows = source_cells, target_cells, rows
        self.row_mass = self.problem.row_mass(source_cells)
        self.a = self.row_mass[rows]
        self.edges = csr_array((len(rows), len(target_cells)))
        self.plan = self._origin = self._best = self.edges
        self.g: Floats = np.zeros(len(target_cells))
        self.trust_centre: Floats = self.g
        self.aggregates: Ints = np.zeros(len(target_cells), dtype=np.int64)
        self.offset = 0.0

    def adopt(self, source_cells: Ints, target_cells: Ints, plan: csr_array) -> None:
        """Hold a share of a plan that was small enough to be solved whole."""
        rows = np.arange(self.group.rank, len(source_cells), self.group.size)
        self.own(source_cells, target_cells, rows)
        self.plan = self.edges = plan[rows]

    @abstractmethod
    def costs(self, edges: csr_array) -> Floats:
        """The current gradient at each entry."""

    def sinkhorn(self, epsilon: float, radius: float, wanted: float, steps: int) -> SinkhornPass:
        """Solve Step 2 on the edges, to the marginal error `wanted` or for `steps` Newton steps.

        Each potential g_j stays within `radius` of `trust_centre`.
        """
        kernel = Kernel(self.edges, self.a, wanted)
        bounds = self.trust_centre - radius, self.trust_centre + radius
        g = np.clip(self.g, *bounds)
        self.g, error, blocked = sinkhorn(
            kernel, self.group, g, bounds, epsilon, wanted, steps, self.aggregates
        )
        self._best = kernel.plan()
        bias = self.total(epsilon * _entropic_bias(self._best))
        return SinkhornPass(error, blocked, self.bound(), bias)

    def bound(self) -> float:
        """Σ_i a_i min_j (c_ij − g_j) + Σ_j b_j g_j: no plan on these edges costs less."""
        return self.total(self.a @ row_minima(self.edges, self.g)) + self.g.mean() + self.offset

    def round(self) -> float:
        """Round Sinkhorn's last plan into Π, whose marginals are exact. Return ⟨G, Π⟩."""
        self._origin = self.plan
        self._best = round_plan(self._best, self.rows, self.row_mass, self.group)
        return self._value(self._best)

    def move(self, step: float) -> None:
        """Step 3: go this share of the way to Π, from Γ as it was when Π was rounded."""
        self.plan = self._best if step == 1 else (1 - step) * self._origin + step * self._best

    def value(self) -> float:
        """⟨G, Γ⟩."""
        return self._value(self.plan)

    def draw(self, rows: Ints, quantiles: Floats) -> Ints:
        """For each of `rows`, whoever owns it, the column at that quantile of its mass in Γ."""
        mine, local = self.locate(rows)
        cols = np.zeros(len(rows), dtype=np.int64)
        cols[mine] = partners(self.plan, local, quantiles[mine])
        return self.group.all_reduce(cols)

    def marginal_errors(self) -> tuple[float, float]:
        columns = self.group.all_reduce(self.plan.sum(axis=0))
        row_error = self.total(np.abs(self.plan.sum(axis=1) - self.a).sum())
        return row_error, float(np.abs(columns - 1 / len(columns)).sum())

    def edge_count(self) -> int:
        return int(self.edges.nnz)

    def part(self) -> Arrays:
        """This shard's entries of Γ, numbered as the problem's cells are."""
        return {
            "rows": self.source_cells[self.rows][entry_rows(self.plan)],
            "cols": self.target_cells[self.plan.indices],
            "mass": self.plan.data,
        }

    def locate(self, rows: Ints) -> tuple[Ints, Ints]:
        """Which of `rows` this shard owns, and their places here."""
        place = np.full(len(self.source_cells), -1)
        place[self.rows] = np.arange(len(self.rows))
        mine = np.flatnonzero(place[rows] >= 0)
        return mine, place[rows[mine]]

    def total(self, own: float | Floats) -> float:
        """The sum of one number from each shard."""
        return float(self.group.all_reduce(np.array([own], dtype=np.float64))[0])

    def all_gather(self, values: NDArray[Any], where: Ints | slice, count: int) -> NDArray[Any]:
        """The array of `count` rows of which each shard has the part `where`."""
        whole = np.zeros((count, *values.shape[1:]), dtype=values.dtype)
        whole[where] = values
        return self.group.all_reduce(whole)

    def share(self, count: int) -> slice:
        """This shard's part of `count` items that are shared out evenly."""
        rank, size = self.group.rank, self.group.size
        return slice(count * rank // size, count * (rank + 1) // size)

    def _value(self, plan: csr_array) -> float:
        return self.total(self.costs(plan) @ plan.data) + self.offset


def _entropic_bias(plan: csr_array) -> float:
    """Σ_ij P_ij (c_ij − f_i − g_j) / ε, where f_i = min_j (c_ij − g_j).

    In Sinkhorn's plan P, that reduced cost over ε is log(the row's largest entry / P_ij).
    """
    if plan.nnz == 0:
        return 0.0
    peaks = np.maximum.reduceat(plan.data, plan.indptr[:-1])
    return float(plan.sum(axis=1) @ np.log(peaks) - plan.data @ np.log(plan.data))
