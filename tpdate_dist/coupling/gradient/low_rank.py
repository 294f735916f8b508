"""Step 1 of Frank-Wolfe: the gradient, written as an inner product.

The paper's gradient is G_ij = 2 Σ_kl A_ij,kl Γ_kl. Up to a constant, which moves no mass, that is
G_ij = C_ij + 2 H_ij, where C is the kinetic cost and H_ij = Σ_kl I_ij,kl Γ_kl (see `Problem`).
The paper's Appendix B.8.2 estimates the sum from a sample of Γ, anew for every edge.

But H is smooth in both cells. So here the sum is taken only between a few hundred anchor cells.
That table is factored by an SVD, and the factors are interpolated to all cells. Together with the
kinetic cost this gives G_ij = p_i + q_j − ⟨u_i, v_j⟩, for any pair, at the price of one product.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from tpdate_dist.coupling.gradient.interpolation import Anchors, Spline
from tpdate_dist.coupling.problem import Atoms, Problem, mean_interaction
from tpdate_dist.numerics.arrays import Floats, Ints

_CHECKED_ATOMS = 128  # The error is measured at this many atoms, by direct sums, which are slow.
_PATCHES = 3  # `regret` measures the effect of the error in this many patches of neighbours.
_ERROR_PARTS = 20  # The SVD may leave out a twentieth of the allowed gap.
# Where the interpolation errs by more than that, the SVD's last coordinates slow every search and
# gain nothing. So these multiples are left out in turn, until the whole error has grown by 7%.
_COARSER, _ERROR_GROWTH = (2, 4, 6, 8), 1.07
# The anchors of a slice, in 2D and in 3D. A spline's linear part needs several for each axis.
_PLANE_ANCHORS, _SPACE_ANCHORS, _ANCHORS_PER_AXIS = 128, 256, 5
# The largest sample of the plan. An action without a compiled kernel is a hundred times slower, so
# it gets a smaller sample and a third of the anchors.
_ATOMS, _SLOW_ATOMS, _SLOW_ANCHOR_PARTS = 2048, 256, 3


@dataclass(frozen=True)
class Factors:
    """One slice's side of 2 H_ij = p_i + q_j − ⟨u_i, v_j⟩, as functions of a cell's state.

    Each interacting term has a spline of its columns, which gives a constant and then coordinates.
    """

    splines: list[tuple[slice, Spline]]

    @property
    def rank(self) -> int:
        return sum(spline.coefficients.shape[1] - 1 for _, spline in self.splines)

    def __call__(self, states: Floats, cells: Ints) -> tuple[Floats, Floats]:
        """The vectors (cells, rank) and the constants (cells,)."""
        vectors = [np.zeros((len(cells), 0), dtype=np.float32)]
        constants = np.zeros(len(cells))
        for columns, spline in self.splines:
            values = spline(states[cells, columns])
            constants += values[:, 0]
            vectors.append(values[:, 1:].astype(np.float32))
        return np.hstack(vectors), constants


@dataclass(frozen=True)
class Gradient:
    """G at a sample of the plan.

    source, target: the factors of 2 H.
    excess: ⟨G, Γ⟩ − Q(Γ). The gradient counts the interaction twice, and Q counts it once.
    error: the root mean square error of G on the sample, against a direct sum.
    atoms: how large the next sample must be. A weak interaction needs only a small one.
    """

    source: Factors
    target: Factors
    excess: float = 0.0
    error: float = 0.0
    atoms: int = 0

    def interaction(self, problem: Problem, rows: Ints, cols: Ints) -> Floats:
        """2 H for each pair (rows[e], cols[e])."""
        (u, p), (v, q) = self.source(problem.source, rows), self.target(problem.target, cols)
        return p + q - np.einsum("ij,ij->i", u, v, dtype=np.float64)

    def dense(self, problem: Problem, rows: Ints, cols: Ints) -> tuple[Floats, Floats, Floats]:
        """G (rows, cols) between all of these cells, and its constants p (rows,) and q (cols,)."""

        def side(factors: Factors, states: Floats, cells: Ints) -> tuple[Floats, Floats]:
            kinetic, rest = problem.kinetic_vectors(states, cells), factors(states, cells)
            return np.hstack([kinetic[0], rest[0]], dtype=np.float64), kinetic[1] + rest[1]

        u, p = side(self.source, problem.source, rows)
        v, q = side(self.target, problem.target, cols)
        return p[:, None] + q - u @ v.T, p, q


@dataclass(frozen=True)
class Grid:
    """Both slices' anchor cells for each interacting term, and the largest sample of the plan."""

    source: tuple[Anchors, ...]
    target: tuple[Anchors, ...]
    atoms: int


def choose_grid(problem: Problem) -> Grid:
    source, target = [], []
    compiled = all(t.interaction is None or t.interaction.compiled for t in problem.terms)
    for term in problem.interacting:
        dims = problem.source[:1, term.columns].size
        count = _PLANE_ANCHORS if dims <= 2 else _SPACE_ANCHORS
        count = max(count if compiled else count // _SLOW_ANCHOR_PARTS, _ANCHORS_PER_AXIS * dims)
        source.append(Anchors.spread_over(problem.source[:, term.columns], count))
        target.append(Anchors.spread_over(problem.target[:, term.columns], count))
    return Grid(tuple(source), tuple(target), _ATOMS if compiled else _SLOW_ATOMS)


def anchor_tables(problem: Problem, grid: Grid, atoms: Atoms) -> list[Floats]:
    """H (source anchors, target anchors) for each interacting term, with `atoms` as Γ.

    H is linear in Γ, so the tables of the parts of a sample add up to those of the whole.
    """
    tables = []
    for term, first, second in zip(problem.interacting, grid.source, grid.target, strict=True):
        # The sum is fastest with the rows in order. The table gets the anchors' own order back.
        rows = np.repeat(np.sort(first.cells), len(second.cells))
        cols = np.tile(second.cells, len(first.cells))
        table = mean_interaction(term, problem.source, problem.target, rows, cols, atoms)
        tables.append(table.reshape(len(first.cells), -1)[first.cells.argsort().argsort()])
    return tables


def factor(
    problem: Problem, grid: Grid, atoms: Atoms, tables: list[Floats], tolerance: float
) -> Gradient:
    """The gradient at `atoms`, with as few coordinates as keep its error far below the gap.

    Parameters
    ----------
    problem
        The slices and the action.
    grid
        The anchor cells.
    atoms
        A sample of the plan Γ.
    tables
        What `anchor_tables` gives for that sample.
    tolerance
        The allowed gap, as a share of Q.
    """
    checked = np.arange(0, len(atoms.rows), max(1, len(atoms.rows) // _CHECKED_ATOMS))
    checked = checked[atoms.rows[checked].argsort()]
    pairs = atoms.rows[checked], atoms.cols[checked]
    direct = 2 * problem.interaction(*pairs, atoms)
    objective = problem.kinetic(atoms.rows, atoms.cols) @ atoms.weights + direct.mean() / 2
    allowed = tolerance * problem.gap_scale(objective - problem.constant) / _ERROR_PARTS
    decomposed = [_decompose(2 * table) for table in tables]

    def truncated(left_out: float) -> Gradient:
        source, target = [], []
        for t, (left, right, remainders) in enumerate(decomposed):
            columns, width = problem.interacting[t].columns, 1 + np.sum(remainders > left_out)
            source.append((columns, grid.source[t].through(left[:, :width])))
            target.append((columns, grid.target[t].through(right[:, :width])))
        found = Gradient(Factors(source), Factors(target))
        errors = found.interaction(problem, *pairs) - direct
        return replace(found, error=float(np.sqrt(np.mean(errors**2))))

    chosen = finest = truncated(allowed)
    for multiple in _COARSER:
        if (coarser := truncated(multiple * allowed)).error > _ERROR_GROWTH * finest.error:
            break
        chosen = coarser
    excess = float(chosen.interaction(problem, atoms.rows, atoms.cols) @ atoms.weights) / 2
    # A mean over R atoms errs by about the standard deviation of 2 H over the root of R.
    needed = (sum(2 * table.std() for table in tables) / allowed) ** 2
    count = int(np.clip(needed, _CHECKED_ATOMS, grid.atoms))
    return replace(chosen, excess=excess + problem.constant, atoms=count)


def regret(problem: Problem, grid: Grid, atoms: Atoms, tolerance: float) -> float:
    """What a unit of mass loses by following the low-rank gradient instead of the direct sum.

    Most of the error is a constant for each row or column, which moves no mass. So some of the
    plan's cells are matched anew by both gradients, and both matchings are priced by the direct
    sum. A sample of the whole slices shows far moves, and patches of neighbours show near ones.
    """
    found = factor(problem, grid, atoms, anchor_tables(problem, grid, atoms), tolerance)
    sample = np.linspace(0, len(atoms.rows) - 1, min(len(atoms.rows), _CHECKED_ATOMS)).astype(int)
    places = np.hstack([problem.source[atoms.rows, term.columns] for term in problem.interacting])
    patches = [
        np.argsort(np.square(places - places[middle]).sum(axis=1))[:_CHECKED_ATOMS]
        for middle in sample[:: -(-len(sample) // _PATCHES)]
    ]

    def lost(chosen: Ints) -> float:
        size = len(chosen)
        rows, cols = np.repeat(np.sort(atoms.rows[chosen]), size), np.tile(atoms.cols[chosen], size)
        kinetic = problem.kinetic(rows, cols)
        direct = (kinetic + 2 * problem.interaction(rows, cols, atoms)).reshape(size, size)
        ours = (kinetic + found.interaction(problem, rows, cols)).reshape(size, size)
        followed, best = (direct[linear_sum_assignment(cost)].mean() for cost in (ours, direct))
        return float(followed - best)

    return max(lost(sample), float(np.mean([lost(patch) for patch in patches])))


def _decompose(table: Floats) -> tuple[Floats, Floats, Floats]:
    """Write a table as p_i + q_j − ⟨u_i, v_j⟩, with the largest coordinates first.

    Returns the columns [p, u], the columns [q, v], and for each r the root mean square of what is
    left out if only r coordinates are kept.
    """
    p, q = table.mean(axis=1), table.mean(axis=0) - table.mean()
    left, values, right = np.linalg.svd(p[:, None] + q - table, full_matrices=False)
    root, remainders = np.sqrt(values), np.sqrt(np.cumsum(values[::-1] ** 2)[::-1] / table.size)
    return np.column_stack([p, left * root]), np.column_stack([q, right.T * root]), remainders
