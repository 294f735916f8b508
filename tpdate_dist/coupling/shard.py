"""The owner of some rows: its edges, and its part of every Frank-Wolfe step."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from tpdate_dist.arrays import Floats, Ints
from tpdate_dist.coupling.edges import entry_rows, row_minima, with_values
from tpdate_dist.coupling.entries import Entries
from tpdate_dist.coupling.gibbs import Kernel
from tpdate_dist.coupling.problem import Problem
from tpdate_dist.coupling.rounding import round_plan
from tpdate_dist.coupling.sampling import partners
from tpdate_dist.coupling.sinkhorn import Balance, balance
from tpdate_dist.coupling.team import Board, Group


@dataclass(frozen=True)
class Solved:
    """A Sinkhorn solve: its balance, the bound on these edges, and its plan's cost above that."""

    balance: Balance
    bound: float
    blur: float


class Shard(ABC):
    """Every shard must get the same calls; those that return one figure return it on all.

    Rows and columns are numbered by their place in `source_cells` and `target_cells`. Column
    potentials g are the same on every shard. Costs may omit terms of the row or the column
    alone, which add `offset` to the cost of any plan.
    """

    def __init__(self, problem: Problem, group: Group, board: Board) -> None:
        self.problem, self.group, self.board = problem, group, board

    def own(self, source_cells: Ints, target_cells: Ints, rows: Ints) -> None:
        """Start afresh with these rows (ascending) and no edges."""
        self.source_cells, self.target_cells, self.rows = source_cells, target_cells, rows
        self.row_mass = self.problem.row_mass(source_cells)
        self.a = self.row_mass[rows]
        self.edges = csr_array((len(rows), len(target_cells)))
        self.plan = self._origin = self._vertex = self.edges
        self.g: Floats = np.zeros(len(target_cells))
        self.trusted: Floats = self.g
        self.offset = 0.0

    def adopt(self, source_cells: Ints, target_cells: Ints, plan: csr_array) -> None:
        """Hold a share of a plan that was small enough to be solved whole."""
        rows = np.arange(self.group.rank, len(source_cells), self.group.size)
        self.own(source_cells, target_cells, rows)
        self.plan = self.edges = plan[rows]

    @abstractmethod
    def price(self, edges: csr_array) -> Floats:
        """The current gradient at each entry."""

    def reprice(self, edges: csr_array) -> None:
        self.edges = with_values(edges, self.price(edges))

    def solve(self, epsilon: float, radius: float, wanted: float, max_steps: int) -> Solved:
        """Run Sinkhorn with g kept within `radius` of where the edges were last chosen."""
        kernel = Kernel(self.edges, self.a, wanted)
        bounds = self.trusted - radius, self.trusted + radius
        start = np.clip(self.g, *bounds)
        self.g, outcome = balance(kernel, self.group, start, bounds, epsilon, wanted, max_steps)
        self._vertex = kernel.plan()
        return Solved(outcome, self.bound(), self.total(epsilon * _blur(self._vertex)))

    def bound(self) -> float:
        """Σ_i a_i min_j (c_ij − g_j) + Σ_j b_j g_j: no plan on these edges costs less."""
        return self.total(self.a @ row_minima(self.edges, self.g)) + self.g.mean() + self.offset

    def take_vertex(self) -> float:
        """Round the last solve into Π, and return ⟨G, Π⟩."""
        self._origin = self.plan
        self._vertex = round_plan(self._vertex, self.rows, self.row_mass, self.group)
        return self._value(self._vertex)

    def move(self, step: float) -> None:
        self.plan = self._vertex if step == 1 else (1 - step) * self._origin + step * self._vertex

    def value(self) -> float:
        """⟨G, Γ⟩."""
        return self._value(self.plan)

    def draw(self, rows: Ints, quantiles: Floats) -> Ints:
        """A column of Γ for each of `rows`, wherever they are owned."""
        mine, local = self.locate(rows)
        cols = np.zeros(len(rows), dtype=np.int64)
        cols[mine] = partners(self.plan, local, quantiles[mine])
        return self.group.reduce(cols)

    def marginal_errors(self) -> tuple[float, float]:
        columns = self.group.reduce(self.plan.sum(axis=0))
        row_error = self.total(np.abs(self.plan.sum(axis=1) - self.a).sum())
        return row_error, float(np.abs(columns - 1 / len(columns)).sum())

    def edge_count(self) -> int:
        return int(self.edges.nnz)

    def part(self) -> Entries:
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
        return float(self.group.reduce(np.array([own], dtype=np.float64))[0])

    def _value(self, plan: csr_array) -> float:
        return self.total(self.price(plan) @ plan.data) + self.offset


def _blur(plan: csr_array) -> float:
    """Σ_ij P_ij (c_ij − g_j − its row's least) / ε, read off the entries of a Gibbs plan."""
    if plan.nnz == 0:
        return 0.0
    peaks = np.maximum.reduceat(plan.data, plan.indptr[:-1])
    return float(plan.sum(axis=1) @ np.log(peaks) - plan.data @ np.log(plan.data))
