"""Pricing: the search for the columns of smallest reduced cost.

Costs are c_ij = −⟨u_i, v_j⟩. With u ending in (f_i, 1) and v in (1, g_j), the whole product is
minus the reduced cost c_ij − f_i − g_j, so the best edges are the largest scores.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from tpdate_dist.coupling.pricing.blocks import Blocks
from tpdate_dist.coupling.pricing.scan import NOTHING, Panels, TopK, scan
from tpdate_dist.coupling.pricing.screening import Screen
from tpdate_dist.coupling.problem import Problem
from tpdate_dist.numerics.arrays import Bools, Floats, Ints

# A c-transform from the mean of a few best partners is less noisy than one from the best. It takes
# one more for each so many columns, as among few columns the second best is far off.
_SMOOTHING, _COLUMNS_PER_PARTNER = 4, 64
_CALIBRATED_PARTNERS = 8  # Recall is measured on the best edges, which hold nearly all the mass.
_LEAST_Z = 0.1  # Positive, so that the blocks of unbounded variance are always visited.


@dataclass(frozen=True)
class ColumnIndex:
    """An inverted-file index: column vectors in blocks of like cells."""

    blocks: Blocks
    panels: Panels
    screen: Screen

    @classmethod
    def build(cls, v: Floats, blocks: Blocks, screen: Screen) -> Self:
        return cls(blocks, Panels.pack(v, blocks), screen)

    def z_needed(self, u: Floats) -> Floats:
        """Scan these rows in full, and say at what `z_max` their best partners would be found."""
        best = scan(u, self.panels, min(_CALIBRATED_PARTNERS, self.panels.count))[0]
        blocks = self.blocks.labels()[best.partners]
        return np.maximum(np.take_along_axis(self.screen.z_scores(u).T, blocks, axis=1), _LEAST_Z)

    def search(
        self, u: Floats, z_max: float, row_k: int, col_k: int, urgent: Bools | None = None
    ) -> tuple[TopK, TopK]:
        """The best within `z_max`. `urgent` rows visit every block."""

        def choose(rows: slice) -> Bools:
            chosen = self.screen.within(u[rows], z_max)
            return chosen if urgent is None else chosen | urgent[rows]

        return scan(u, self.panels, row_k, col_k, choose if np.isfinite(z_max) else None)

    def first_guess(self, u: Floats) -> Floats:
        """A copy of u in which f is the best score of each row's likeliest block, negated."""
        best = scan(u, self.panels, 1, 0, lambda rows: self.screen.likeliest(u[rows]))[0]
        guessed = u.copy()
        guessed[:, -2] -= best.scores[:, 0]
        return guessed

    def c_transform(self, u: Floats, z_max: float) -> Floats:
        """About min_j (c_ij − g_j) for each row."""
        guessed = self.first_guess(u)
        partners = min(_SMOOTHING, 1 + self.panels.count // _COLUMNS_PER_PARTNER)
        scores = self.search(guessed, z_max, partners, 0)[0].scores
        found = scores > NOTHING
        return guessed[:, -2] - np.where(found, scores, 0).sum(axis=1) / found.sum(axis=1)


def search_columns(u: Floats, v: Floats, columns: Ints, into: TopK) -> None:
    """Give `into` the best of all rows for these `columns`, whose vectors are v."""
    found = scan(u, Panels.pack(v, Blocks.single(len(v))), 0, into.scores.shape[1])[1]
    into.scores[columns], into.partners[columns] = found.scores, found.partners


def search_thinned(u: Floats, places: Ints, v: Floats, stride: int, k: int) -> tuple[TopK, TopK]:
    """The k best of each row and column, among the cells whose place is theirs modulo `stride`.

    Among so few cells the best lie farther off. No cell is offered more often than another.
    """
    rows, cols = TopK.empty(len(u), k), TopK.empty(len(v), k)
    order = np.argsort(places % stride, kind="stable")
    ends = np.cumsum(np.bincount(places % stride, minlength=stride))
    for offset, own in enumerate(np.split(order, ends[:-1])):
        others = np.arange(offset, len(v), stride)
        found = scan(u[own], Panels.pack(v[others], Blocks.single(len(others))), k, k)
        sides = (rows, found[0], own, others), (cols, found[1], others, own)
        for whole, part, cells, partners in sides:
            whole.scores[cells] = part.scores
            whole.partners[cells] = np.append(partners, -1)[part.partners]
    return rows, cols


class Side(NamedTuple):
    """Some `cells` of one slice, with the coordinates of their vectors that change between rounds.

    Those are the interaction's factors and the potentials. Cells whose potential has risen far lack
    edges that the blocks' moments do not foresee, so they are `urgent`, and searched in full.
    """

    cells: Ints
    changing: Floats
    urgent: NDArray[Any]  # A mask of the rows, or the numbers of the columns.

    def vectors(self, problem: Problem, states: Floats) -> Floats:
        width = self.changing.shape[1]
        vectors = problem.kinetic_vectors(states, self.cells, spare=width)[0]
        vectors[:, -width:] = self.changing
        return vectors


class Pricing(NamedTuple):
    """A shard's request: its own `rows`, all `columns`, and how those are grouped and screened."""

    rows: Side
    columns: Side
    blocks: Blocks
    screen: Screen
    z_max: float
    k: int


class Priced(NamedTuple):
    """The best partners of each row and column, and how far a row's middle one is from its best."""

    row_partners: Ints
    by_column: TopK
    spreads: Floats


def price_edges(problem: Problem, asked: Pricing) -> Priced:
    """The k smallest reduced costs of each of a shard's rows, and of each column among them."""
    u, urgent, k = asked.rows.vectors(problem, problem.source), asked.columns.urgent, asked.k
    v = asked.columns.vectors(problem, problem.target)
    columns = ColumnIndex.build(v, asked.blocks, asked.screen)
    v = v[urgent]
    rows, cols = columns.search(u, asked.z_max, k, k, asked.rows.urgent)
    search_columns(u, v, urgent, cols)
    return Priced(rows.partners, cols, rows.scores[:, 0] - rows.scores[:, k // 2])
