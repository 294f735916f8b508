"""The Frank-Wolfe gradient as an inner product.

G_ij = C_ij + 2 H_ij, where H_ij = Σ_kl I(x_i, y_j, x_k, y_l) Γ_kl and I is the action without
its kinetic share. H is smooth in both cells. So it is computed between a few anchor cells,
factored by an SVD and interpolated to all cells, which gives G_ij = p_i + q_j − ⟨u_i, v_j⟩.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from tpdate_dist.coupling.gradient.interpolation import Anchors, Spline
from tpdate_dist.coupling.problem import Atoms, Problem, mean_interaction
from tpdate_dist.numerics.arrays import Floats, Ints

_CHUNK = 16384
_CHECKED_ATOMS = 128  # The error is measured by direct sums, which are slow, at so many atoms.
_PATCHES = 3  # Of neighbouring atoms, in which the effect of the error is measured.
_ERROR_PARTS = 20  # G may err by one such part of the allowed gap, so that the gap can be trusted.
# Where the interpolation errs by more, the last coordinates lengthen every search and mend nothing.
# So many times as much is left out then, as long as the error grows by less than the last factor.
_COARSER, _HIDDEN = (2, 4, 6, 8), 1.07
# Anchors of a slice. More axes need more, and a spline's linear part needs several for each.
_PLANE_ANCHORS, _SPACE_ANCHORS, _ANCHORS_PER_AXIS = 128, 256, 5
# An action without a compiled kernel is a hundred times slower, so it gets fewer of both.
_ATOMS, _SLOW_ATOMS, _SLOW_ANCHOR_PARTS = 2048, 256, 3


@dataclass(frozen=True)
class Embedding:
    """One side of the inner product. Each spline gives a constant, then coordinates."""

    centre: Floats
    eta: Floats
    splines: tuple[tuple[slice, Spline], ...]

    @property
    def rank(self) -> int:
        return sum(spline.coefficients.shape[1] - 1 for _, spline in self.splines)

    def kinetic(self, states: Floats, cells: Ints, spare: int = 0) -> tuple[Floats, Floats]:
        """Vectors (cells, width + spare) and constants (cells,) of C alone."""
        used = np.flatnonzero(self.eta)
        scale = np.sqrt(2 * self.eta[used]).astype(np.float32)
        centre = self.centre[used].astype(np.float32)
        vectors = np.zeros((len(cells), len(used) + spare), dtype=np.float32)
        constants = np.empty(len(cells))
        for start in range(0, len(cells), _CHUNK):
            part = slice(start, start + _CHUNK)
            chunk = states[cells[part]]
            chunk = ((chunk if len(used) == chunk.shape[1] else chunk[:, used]) - centre) * scale
            vectors[part, : len(used)] = chunk
            constants[part] = np.einsum("ij,ij->i", chunk, chunk, dtype=np.float64) / 2
        return vectors, constants

    def interaction(self, states: Floats, cells: Ints) -> tuple[Floats, Floats]:
        """Vectors (cells, rank) and constants (cells,) of 2 H."""
        vectors = [np.zeros((len(cells), 0), dtype=np.float32)]
        constants = np.zeros(len(cells))
        for columns, spline in self.splines:
            values = spline(states[cells, columns])
            constants += values[:, 0]
            vectors.append(values[:, 1:].astype(np.float32))
        return np.hstack(vectors), constants

    def __call__(self, states: Floats, cells: Ints) -> tuple[Floats, Floats]:
        kinetic, interaction = self.kinetic(states, cells), self.interaction(states, cells)
        return np.hstack([kinetic[0], interaction[0]]), kinetic[1] + interaction[1]


@dataclass(frozen=True)
class Gradient:
    """G at a sample Γ̂ of the plan, where Q(Γ) = ⟨G, Γ⟩ − `excess` up to second order in Γ − Γ̂.

    `error` is the root mean square error of G on the sample, against a direct sum. `atoms` is
    how large the next sample must be: a weak interaction needs only a rough one.
    """

    source: Embedding
    target: Embedding
    excess: float
    error: float
    atoms: int


@dataclass(frozen=True)
class Grid:
    """The anchor cells of both slices, for each interacting term."""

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
    """H between the anchors, for each interacting term. Tables of parts of a plan add up."""
    tables = []
    for term, first, second in zip(problem.interacting, grid.source, grid.target, strict=True):
        rows = np.repeat(np.sort(first.cells), len(second.cells))
        cols = np.tile(second.cells, len(first.cells))
        source, target = problem.source[:, term.columns], problem.target[:, term.columns]
        table = mean_interaction(term, source, target, rows, cols, atoms)
        tables.append(table.reshape(len(first.cells), -1)[first.cells.argsort().argsort()])
    return tables


def factor(
    problem: Problem, grid: Grid, atoms: Atoms, tables: list[Floats], tolerance: float
) -> Gradient:
    """Keep as many coordinates as hold the error of G far below the allowed gap, or lower it."""
    checked = np.arange(0, len(atoms.rows), max(1, len(atoms.rows) // _CHECKED_ATOMS))
    checked = checked[atoms.rows[checked].argsort()]
    direct = 2 * problem.interaction(atoms.rows[checked], atoms.cols[checked], atoms)
    objective = problem.kinetic(atoms.rows, atoms.cols) @ atoms.weights + direct.mean() / 2
    allowed = tolerance * problem.gap_scale(objective - problem.constant) / _ERROR_PARTS

    factors = [_Factors(2 * table) for table in tables]

    def sides(left_out: float) -> tuple[Embedding, Embedding]:
        splines: tuple[list[tuple[slice, Spline]], ...] = ([], [])
        for t, term in enumerate(problem.interacting):
            left, right = factors[t].truncated(left_out)
            splines[0].append((term.columns, grid.source[t].through(left)))
            splines[1].append((term.columns, grid.target[t].through(right)))
        source, target = (Embedding(problem.centre, problem.eta, tuple(side)) for side in splines)
        return source, target

    def error(left_out: float) -> float:
        found = _on_pairs(problem, *sides(left_out), atoms.rows[checked], atoms.cols[checked])
        return float(np.sqrt(np.mean(np.square(found - direct))))

    least, left_out = error(allowed), allowed
    for coarser in allowed * np.array(_COARSER):
        if error(coarser) > _HIDDEN * least:
            break
        left_out = coarser
    source, target = sides(left_out)
    excess = float(_on_pairs(problem, source, target, atoms.rows, atoms.cols) @ atoms.weights) / 2
    needed = (sum(2 * table.std() for table in tables) / allowed) ** 2
    count = int(np.clip(needed, _CHECKED_ATOMS, grid.atoms))
    return Gradient(source, target, excess + problem.constant, error(left_out), count)


def regret(problem: Problem, grid: Grid, atoms: Atoms, tolerance: float) -> float:
    """What a unit of mass loses by following this gradient and not the direct sum, near `atoms`.

    Most of the error is a constant for each row or column, which moves no mass. So some of the
    plan's cells are matched anew by both gradients, and the two matchings priced by the direct one.
    A sample of the whole slices shows far moves, and patches of neighbours show near ones.
    """
    found = factor(problem, grid, atoms, anchor_tables(problem, grid, atoms), tolerance)
    spread = np.linspace(0, len(atoms.rows) - 1, min(len(atoms.rows), _CHECKED_ATOMS)).astype(int)
    places = np.hstack([problem.source[atoms.rows, term.columns] for term in problem.interacting])
    patches = [
        np.argsort(np.square(places - places[middle]).sum(axis=1))[:_CHECKED_ATOMS]
        for middle in spread[:: -(-len(spread) // _PATCHES)]
    ]

    def lost(chosen: Ints) -> float:
        size = len(chosen)
        rows, cols = np.repeat(np.sort(atoms.rows[chosen]), size), np.tile(atoms.cols[chosen], size)
        kinetic = problem.kinetic(rows, cols).reshape(size, size)
        direct = kinetic + 2 * problem.interaction(rows, cols, atoms).reshape(size, size)
        ours = kinetic + _on_pairs(problem, found.source, found.target, rows, cols).reshape(
            size, -1
        )
        followed, best = (direct[linear_sum_assignment(cost)].mean() for cost in (ours, direct))
        return float(followed - best)

    return max(lost(spread), float(np.mean([lost(patch) for patch in patches])))


def _on_pairs(
    problem: Problem, source: Embedding, target: Embedding, rows: Ints, cols: Ints
) -> Floats:
    """2 H for each pair (rows[e], cols[e])."""
    u, p = source.interaction(problem.source, rows)
    v, q = target.interaction(problem.target, cols)
    return p + q - np.einsum("ij,ij->i", u, v, dtype=np.float64)


class _Factors:
    """A table as p_i + q_j − ⟨u_i, v_j⟩, the largest coordinates first."""

    def __init__(self, table: Floats) -> None:
        p, q = table.mean(axis=1), table.mean(axis=0) - table.mean()
        left, values, right = np.linalg.svd(p[:, None] + q - table, full_matrices=False)
        self._remaining = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1] / table.size)
        root = np.sqrt(values)
        self._sides = np.column_stack([p, left * root]), np.column_stack([q, right.T * root])

    def truncated(self, left_out: float) -> tuple[Floats, Floats]:
        """Columns [p, u] and [q, v] that give the table to `left_out` in rms."""
        width = 1 + int(np.count_nonzero(self._remaining > left_out))
        return self._sides[0][:, :width], self._sides[1][:, :width]
