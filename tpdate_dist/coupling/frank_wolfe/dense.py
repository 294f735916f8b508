"""The coarsest level, which is small enough for a dense gradient and POT's network simplex."""

import numpy as np
from scipy.sparse import csr_array

from tpdate_dist.coupling.frank_wolfe.sparse import EPSILON_PER_SPREAD
from tpdate_dist.coupling.gradient.low_rank import Grid, anchor_tables, factor
from tpdate_dist.coupling.options import SolverOptions
from tpdate_dist.coupling.problem import Atoms, Problem
from tpdate_dist.coupling.sampling import partners, stratified
from tpdate_dist.interface.errors import TpdateError
from tpdate_dist.numerics.arrays import Floats, Ints

_GRADIENT_MARGIN = 100  # The gradient is cheap here, so it is made this many times more exact.
_MIDDLE_EDGE = 8  # A sparse level, with 16 edges a row, measures its `spread` at this edge.


class DenseProgram:
    """The `Program` between a few hundred cells of each slice, with an exact linear step.

    Parameters
    ----------
    problem
        The whole slices.
    rows : array of shape (n,)
        The source cells of this level.
    cols : array of shape (m,)
        Its target cells.
    grid
        The cells between which the interaction is summed.
    options
        Gives the tolerance and the seed.
    start
        The plan at which the first gradient is taken. None stands for a ⊗ b.
    """

    exact_bound = True

    def __init__(
        self,
        problem: Problem,
        rows: Ints,
        cols: Ints,
        grid: Grid,
        options: SolverOptions,
        start: Atoms | None = None,
    ) -> None:
        self._problem, self._rows, self._cols = problem, rows, cols
        self._grid, self._tolerance = grid, options.tolerance
        self._rng = np.random.default_rng(options.seed)
        self._a, self._b = problem.row_mass(rows), np.full(len(cols), 1 / len(cols))
        self.plan = csr_array((len(rows), len(cols)))
        self._linearise(start or self._independent())

    def linear_step(self) -> float:
        self._segment = self.plan, self._best
        return self._value(self._best) - self._value(self.plan)

    def move(self, step: float) -> float:
        self.plan = (1 - step) * self._segment[0] + step * self._segment[1]
        self.plan.eliminate_zeros()
        if self._problem.interacting:
            self._linearise(self.atoms())
        self.objective = self._value(self.plan) - self.gradient.excess
        return self.objective

    def gap(self) -> float:
        gap = self._value(self.plan) - self._value(self._best)
        return max(gap, 0.0) / self._problem.gap_scale(self.objective)

    def atoms(self) -> Atoms:
        """The plan itself while it has few entries, and a sample of it after that."""
        if self.plan.nnz <= self._grid.atoms:
            return Atoms.of(self.plan, self._rows, self._cols)
        first = stratified(self._a, self._grid.atoms, self._rng)
        second = partners(self.plan, first, self._rng.random(len(first)))
        return Atoms.uniform(self._rows[first], self._cols[second])

    @property
    def spread(self) -> float:
        """How far a typical row's best reduced costs lie apart."""
        shifted = np.sort(self._cost - self._g, axis=1)
        return float(np.median(shifted[:, : _MIDDLE_EDGE + 1][:, -1] - shifted[:, 0]))

    @property
    def epsilon(self) -> float:
        """The ε with which the next level begins: no less than the allowed gap."""
        allowed = self._tolerance * self._problem.gap_scale(self.objective)
        return max(EPSILON_PER_SPREAD * self.spread, allowed)

    def potentials(self) -> tuple[Floats, Floats]:
        """f (n,) and g (m,) for the next level's cost, which is c_ij = G_ij − p_i − q_j."""
        return (self._cost - self._g).min(axis=1) - self._p, self._g - self._q

    def _independent(self) -> Atoms:
        """The plan a ⊗ b: all of it if that is little, or else a sample."""
        if len(self._a) * len(self._b) <= 2 * self._grid.atoms:
            return Atoms.of(csr_array(np.outer(self._a, self._b)), self._rows, self._cols)
        first = stratified(self._a, self._grid.atoms // 2, self._rng)
        second = self._rng.permutation(stratified(self._b, len(first), self._rng))
        return Atoms.uniform(self._rows[first], self._cols[second])

    def _linearise(self, atoms: Atoms) -> None:
        """Take G at `atoms`, and find its best plan, which both the gap and the next step need."""
        problem, grid = self._problem, self._grid
        tables = anchor_tables(problem, grid, atoms)
        self.gradient = factor(problem, grid, atoms, tables, self._tolerance / _GRADIENT_MARGIN)
        self._cost, self._p, self._q = self.gradient.dense(problem, self._rows, self._cols)
        self._best, self._g = exact_plan(self._a, self._cost)

    def _value(self, plan: csr_array) -> float:
        """⟨G, plan⟩."""
        entries = plan.tocoo()
        return float(self._cost[entries.row, entries.col] @ entries.data)


def exact_plan(a: Floats, cost: Floats) -> tuple[csr_array, Floats]:
    """The cheapest plan (n, m) from the masses a (n,) to equal ones, and its potentials g (m,)."""
    import ot

    unit, b = np.ptp(cost) or 1.0, np.full(cost.shape[1], 1 / cost.shape[1])
    plan, log = ot.emd(a, b, (cost - cost.min()) / unit, numItermax=10**8, log=True)
    if log["result_code"] != 1:
        raise TpdateError(f"The coarse transport problem failed: {log['warning']}")
    return csr_array(plan), log["v"] * unit
