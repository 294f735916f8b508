"""The static problem between two slices."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from tpdate_dist.lagrangians import Lagrangian
from tpdate_dist.lagrangians.protocol import Partners
from tpdate_dist.lagrangians.terms import Term, split
from tpdate_dist.numerics.arrays import Floats, Ints

# Cells enough for a rough mean over pairs of them, and for a median or a variance.
_PAIR_SAMPLE, _SAMPLE = 128, 2048
# Of `random_cost`. Slices that match perfectly have Q = 0, of which no gap is a small share.
_LEAST_SCALE = 1e-3


@dataclass(frozen=True)
class Atoms:
    """A plan, or a sample of one: `weights` on the pairs (source[rows], target[cols])."""

    rows: Ints
    cols: Ints
    weights: Floats

    @classmethod
    def uniform(cls, rows: Ints, cols: Ints) -> Self:
        return cls(rows, cols, np.full(len(rows), 1 / len(rows)))


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise Q(Γ) = Σ A(x_i, y_j, x_k, y_l) Γ_ij Γ_kl over plans Γ with given marginals.

    `source` (n, d) and `target` (m, d) hold the cells' states. Each slice's mass is uniform
    unless `source_mass` (n,) gives the source's, up to a factor. `features` are the columns in
    which the paper's solver seeks neighbours. `constant` is a part of the kinetic cost that every
    plan of interest pays. It is left out of Q, so that gaps are a share of the rest.
    """

    source: Floats
    target: Floats
    lagrangian: Lagrangian
    source_mass: Floats | None = None
    features: slice = field(default_factory=lambda: slice(None))
    constant: float = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.source), len(self.target)

    @cached_property
    def terms(self) -> list[Term]:
        return split(self.lagrangian, self.source.shape[1])

    @cached_property
    def interacting(self) -> list[Term]:
        return [term for term in self.terms if term.interaction is not None]

    @cached_property
    def eta(self) -> Floats:
        """Each column's weight in the linear part of Q, C_ij = Σ_d η_d (x_id − y_jd)²."""
        weights = np.zeros(self.source.shape[1])
        for term in self.terms:
            weights[term.columns] += term.eta
        return weights

    @cached_property
    def centre(self) -> Floats:
        """A point among the cells. Inner products about it lose few digits."""
        return np.median(_thinned(self.target, _SAMPLE), axis=0)

    @cached_property
    def metric(self) -> Floats:
        """Each column's weight in a squared distance that imitates the whole gradient.

        An interaction adds to η what it charges, for each unit of squared distance, for
        misplacing one cell of a slice that is otherwise matched to itself.
        """
        weights = self.eta.copy()
        cells = _thinned(self.source, _PAIR_SAMPLE)
        rows = np.arange(len(cells))
        misplaced = np.roll(rows, len(rows) // 2)
        same, ends = Atoms.uniform(rows, rows), (misplaced, rows)
        for term in self.interacting:
            part = np.ascontiguousarray(cells[:, term.columns])
            wrong, right = (mean_interaction(term, part, part, rows, to, same).sum() for to in ends)
            distance = np.square(part - part[misplaced], dtype=np.float64).sum()
            if distance > 0:
                weights[term.columns] += 2 * abs(wrong - right) / distance
        return weights

    @cached_property
    def random_cost(self) -> float:
        """About what it costs to send mass to a random cell."""
        sides = [_thinned(side, _SAMPLE) for side in (self.source, self.target)]
        spread = sum(side.var(axis=0, dtype=np.float64) for side in sides)
        return float(self.metric @ spread) or 1.0

    def gap_scale(self, objective: float) -> float:
        """What gaps are a share of: the objective, unless the slices match almost perfectly."""
        return max(abs(objective), _LEAST_SCALE * self.random_cost)

    def row_mass(self, rows: Ints) -> Floats:
        """The masses of these source cells, scaled to sum to 1."""
        mass = np.ones(len(rows)) if self.source_mass is None else self.source_mass[rows]
        return mass.astype(np.float64) / mass.sum(dtype=np.float64)

    def kinetic(self, rows: Ints, cols: Ints) -> Floats:
        """C_ij for each pair (rows[e], cols[e])."""
        return np.square(self.source[rows] - self.target[cols], dtype=np.float64) @ self.eta

    def interaction(self, rows: Ints, cols: Ints, atoms: Atoms) -> Floats:
        """Σ_kl (A − its kinetic share) Γ_kl for each pair, with `atoms` as Γ."""
        total = np.zeros(len(rows))
        for term in self.interacting:
            source, target = self.source[:, term.columns], self.target[:, term.columns]
            total += mean_interaction(term, source, target, rows, cols, atoms)
        return total


def mean_interaction(
    term: Term, source: Floats, target: Floats, rows: Ints, cols: Ints, atoms: Atoms
) -> Floats:
    """One term's part of `Problem.interaction`; the arrays hold that term's columns."""
    if term.interaction is None or len(atoms.weights) == 0 or len(rows) == 0:
        return np.zeros(len(rows))
    used_rows, rows = _compact(rows, len(source))
    used_cols, cols = _compact(cols, len(target))
    partners = Partners(source[atoms.rows], target[atoms.cols], atoms.weights)
    return term.interaction.mean(source[used_rows], target[used_cols], rows, cols, partners)


def _compact(indices: Ints, size: int) -> tuple[Ints, Ints]:
    """The distinct indices, and each index's place among them, without sorting."""
    used = np.zeros(size, dtype=bool)
    used[indices] = True
    return np.flatnonzero(used), (np.cumsum(used) - 1)[indices]


def _thinned(states: Floats, count: int) -> Floats:
    return states[:: max(1, len(states) // count)]
