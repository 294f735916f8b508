"""The coarsest level: small enough for a dense gradient and POT's network simplex."""

import numpy as np
from scipy.sparse import csr_array

from tpdate_dist.coupling.gradient.low_rank import Grid, anchor_tables, factor
from tpdate_dist.coupling.problem import Atoms, Problem
from tpdate_dist.coupling.sampling import partners, stratified
from tpdate_dist.interface.errors import TpdateError
from tpdate_dist.numerics.arrays import Floats, Ints

_GRADIENT_MARGIN = 100  # The gradient is so much more exact than on other levels, as it is cheap.
_MIDDLE_EDGE = 8  # Where a sparse level with the default 16 edges a row measures its `spread`.


class DenseProgram:
    """Frank-Wolfe between the source cells `rows` and the target cells `cols`.

    It starts from the gradient at `start`, or at the independent plan. `cost` is the gradient.
    """

    def __init__(
        self,
        problem: Problem,
        rows: Ints,
        cols: Ints,
        grid: Grid,
        tolerance: float,
        seed: int,
        start: Atoms | None = None,
    ) -> None:
        self._problem, self._rows, self._cols = problem, rows, cols
        self._grid, self._tolerance = grid, tolerance
        self._rng = np.random.default_rng(seed)
        self._a, self._b = problem.row_mass(rows), np.full(len(cols), 1 / len(cols))
        self._solution: tuple[csr_array, Floats] | None = None
        self.plan = self._origin = self._vertex = csr_array((len(rows), len(cols)))
        self.objective = self.gradient_error = 0.0
        self._linearise(start or self._independent())

    def vertex(self) -> float:
        self._origin, self._vertex = self.plan, self._solve()[0]
        return self._value(self._vertex) - self._value(self.plan)

    def move(self, step: float) -> float:
        self.plan = (1 - step) * self._origin + step * self._vertex
        self.plan.eliminate_zeros()
        if self._problem.interacting:
            self._linearise(self.atoms())
        self.objective = self._value(self.plan) - self._excess
        return self.objective

    def gap(self) -> float:
        gap = self._value(self.plan) - self._value(self._solve()[0])
        return max(gap, 0.0) / self._problem.gap_scale(self.objective)

    def atoms(self) -> Atoms:
        """The plan itself while it has few entries, and a sample of it after that."""
        if self.plan.nnz <= self._grid.atoms:
            entries = self.plan.tocoo()
            return Atoms(self._rows[entries.row], self._cols[entries.col], entries.data)
        count = self._grid.atoms
        first = stratified(self._a, count, self._rng)
        second = partners(self.plan, first, self._rng.random(count))
        return Atoms.uniform(self._rows[first], self._cols[second])

    @property
    def spread(self) -> float:
        """How far a typical row's best reduced costs lie apart."""
        shifted = np.sort(self.cost - self._solve()[1], axis=1)
        return float(np.median(shifted[:, : _MIDDLE_EDGE + 1][:, -1] - shifted[:, 0]))

    def potentials(self) -> tuple[Floats, Floats]:
        """f and g for the cost −⟨u_i, v_j⟩, which is the gradient without its constants."""
        g = self._solve()[1]
        return (self.cost - g).min(axis=1) - self._constants[0], g - self._constants[1]

    def _independent(self) -> Atoms:
        """The plan a ⊗ b: all of it if that is little, or else a sample."""
        shape, count = self.plan.shape, self._grid.atoms // 2
        first: Ints
        second: Ints
        if shape[0] * shape[1] <= 2 * self._grid.atoms:
            first, second = np.indices(shape).reshape(2, -1)
            return Atoms(self._rows[first], self._cols[second], self._a[first] * self._b[second])
        first = stratified(self._a, count, self._rng)
        second = self._rng.permutation(stratified(self._b, count, self._rng))
        return Atoms.uniform(self._rows[first], self._cols[second])

    def _linearise(self, atoms: Atoms) -> None:
        problem, grid = self._problem, self._grid
        self._solution = None
        tables = anchor_tables(problem, grid, atoms)
        gradient = factor(problem, grid, atoms, tables, self._tolerance / _GRADIENT_MARGIN)
        u, p = gradient.source(problem.source, self._rows)
        v, q = gradient.target(problem.target, self._cols)
        self.cost = p[:, None] + q - u.astype(np.float64) @ v.astype(np.float64).T
        self._constants, self._excess = (p, q), gradient.excess
        self.gradient_error = gradient.error

    def _solve(self) -> tuple[csr_array, Floats]:
        if self._solution is None:
            import ot

            lowest = self.cost.min()
            unit = (self.cost.max() - lowest) or 1.0
            scaled = (self.cost - lowest) / unit
            plan, log = ot.emd(self._a, self._b, scaled, numItermax=10**8, log=True)
            if log["result_code"] != 1:
                raise TpdateError(f"The coarse transport problem failed: {log['warning']}")
            self._solution = csr_array(plan), log["v"] * unit
        return self._solution

    def _value(self, plan: csr_array) -> float:
        entries = plan.tocoo()
        return float(self.cost[entries.row, entries.col] @ entries.data)
