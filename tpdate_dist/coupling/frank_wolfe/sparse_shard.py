"""The shard of `SparseProgram`, whose edges come from pricing."""

from functools import partial

import numpy as np
from scipy.sparse import csr_array

from tpdate_dist.coupling.edges import negated_products, pattern, row_minima, with_values
from tpdate_dist.coupling.frank_wolfe.shard import Shard
from tpdate_dist.coupling.gradient.low_rank import Gradient, Grid, anchor_tables
from tpdate_dist.coupling.multiscale.levels import Level
from tpdate_dist.coupling.pricing.blocks import Blocks
from tpdate_dist.coupling.pricing.scan import NOTHING, Panels, TopK, best_partners, scan
from tpdate_dist.coupling.pricing.screening import Screen
from tpdate_dist.coupling.pricing.search import Pricing, search_thinned
from tpdate_dist.coupling.problem import Atoms
from tpdate_dist.numerics.arrays import Floats, Ints

F, G = -2, -1  # The coordinate of u that holds f, and that of v that holds g. See `pricing.search`.

_SEARCH_ALL_BELOW = 1500**2  # With fewer pairs than this, screening would spare little.
# Scanning one cell in full costs 1 / n of an all-pairs product. So only these multiples of √n cells
# are scanned: to measure the screen's recall, and to mend the edges of cells that have risen.
_CALIBRATED, _REPRICED = 3, 6
# A cell's potential is set from its 4 best partners, as the very best one may itself be wrong.
# Among few cells the second best is already far off, so each further partner takes 64 cells.
_PARTNERS, _CELLS_PER_PARTNER = 4, 64
# The share of best partners that the c-transform must find. A cell whose partners are all missed
# gets far too high a potential, and then fills the lists of all cells near it.
_EXTENSION_RECALL = 0.9


class SparseShard(Shard):
    """Adds to `Shard` the vectors whose inner products are the costs, and the searches in them.

    u, v: (own, width) and (m, width), as in `pricing.search`.
    priced_f, priced_g: (own,) and (m,) each cell's potential when its edges were last sought.
    """

    u: Floats
    v: Floats

    def enter(self, level: Level, owners: Ints) -> None:
        """Take the rows of those blocks of `level` for which `owners` (blocks,) is this rank."""
        self.level = level
        # The rows are kept block by block, because like rows are screened together.
        blocks = level.source.blocks
        rows = blocks.members[np.repeat(owners, np.diff(blocks.bounds)) == self.group.rank]
        self.own(level.source.cells, level.target.cells, rows)
        self.aggregates, self.priced_g = level.target.blocks.labels(), self.g.copy()
        self._kinetic_width = np.count_nonzero(self.problem.eta)
        self.u, p = self.problem.kinetic_vectors(self.problem.source, self.source_cells[rows])
        self.v, q = self.problem.kinetic_vectors(self.problem.target, self.target_cells)
        self._kinetic_offset = self.total(self.a @ p) + float(q.mean())

    def tables(self, grid: Grid, atoms: Atoms) -> list[Floats]:
        """`anchor_tables` of the whole sample. Each shard sums over a part of it."""
        part = slice(self.group.rank, None, self.group.size)
        mine = Atoms(atoms.rows[part], atoms.cols[part], atoms.weights[part])
        return [self.group.all_reduce(own) for own in anchor_tables(self.problem, grid, mine)]

    def linearise(self, gradient: Gradient) -> None:
        """Step 1: put this gradient's factors into u and v, and set the edges' costs from them."""

        def rebuilt(vectors: Floats, factors: Floats) -> Floats:
            potentials = np.ones((len(vectors), 2), dtype=np.float32)
            return np.hstack([vectors[:, : self._kinetic_width], factors, potentials])

        factors, p = gradient.source(self.problem.source, self.source_cells[self.rows])
        self.u = rebuilt(self.u, factors)
        share = self.share(len(self.v))
        factors, q = gradient.target(self.problem.target, self.target_cells[share])
        self.v = rebuilt(self.v, self.all_gather(factors, share, len(self.v)))
        self.offset = self._kinetic_offset + self.total(self.a @ p + q.sum() / len(self.v))
        self._add([])

    def costs(self, edges: csr_array) -> Floats:
        return negated_products(edges, self.u, self.v, self.u.shape[1] - 2)

    def extend(self, f: Floats, g: Floats, coarser: Level) -> None:
        """Give every cell a potential, from the potentials f and g of the coarser level's cells.

        This is the c-transform: f_i = min_j (c_ij − g_j) over the coarser level's columns, and
        g_j = min_i (c_ij − f_i) over its rows.
        """
        row_step, col_step = coarser.steps_to(self.level)
        old_v = self.v[::col_step].copy()
        old_v[:, G] = g
        self.priced_f = self._c_transform(self.u, self.rows, old_v, coarser.target.blocks)

        # Now the rows take the columns' role, so each side's potential is in the other's place.
        old = self.rows % row_step == 0
        old_u = self.all_gather(self.u[old], self.rows[old] // row_step, len(f))
        old_u[:, G] = f
        places = self.level.target.blocks.members[self.share(len(self.v))]
        found = self._c_transform(self.v[places], places, old_u, coarser.source.blocks)
        self.g = self.all_gather(found, places, len(self.v))
        # f was measured against the old g, so the new g must have the same mean.
        self.g += g.mean() - self.g[::col_step].mean()

    def set_potentials(self, f: Floats, g: Floats) -> None:
        self.priced_f, self.g = f[self.rows], g.copy()

    def potentials(self) -> tuple[Floats, Floats]:
        """f (n,) and g (m,). Only the first shard's answer is used, so the others send none."""
        f = self.all_gather(self._f(), self.rows, len(self.source_cells))
        return (f[:0], f[:0]) if self.group.rank else (f, self.g)

    def pricing(self, recall: float, k: int) -> Pricing:
        """The request by which `price_edges` finds this share of each cell's k best edges."""
        self.u[:, F], self.v[:, G] = self._f(), self.g
        blocks = self.level.target.blocks
        screen = Screen.of(self.v, blocks, self.group)
        z_max = self._calibrate(screen, self.u, self.rows, self.v, blocks, recall)
        u, v = (side[:, self._kinetic_width :].copy() for side in (self.u, self.v))
        cells = self.source_cells[self.rows], self.target_cells
        return Pricing(*cells, u, v, blocks, screen, z_max, k)

    def add_edges(self, found: tuple[TopK, TopK]) -> Floats:
        """Add what `price_edges` found. Return how far each row's middle find is from its best."""
        (by_row, by_col), (rows, cols) = found, map(np.arange, self.edges.shape)
        self._add([self._pattern(rows, by_row, cols, by_col)])
        self.priced_f = self._f()
        self._lower(cols, by_col)
        return by_row.scores[:, 0] - by_row.scores[:, by_row.scores.shape[1] // 2]

    def price_risen(self, least_rise: float, k: int) -> None:
        """Add the k best edges of the cells whose potentials have risen most since their pricing.

        A potential rises when the cell's edges cannot place its mass. Such cells are unlike their
        blocks, so they are searched in full. They are too few to be worth a task.
        """
        f = self._f()
        self.u[:, F], self.v[:, G] = f, self.g
        rises = self.all_gather(f - self.priced_f, self.rows, len(self.source_cells))
        rows, row_drift = _risen(rises, least_rise)
        cols, col_drift = _risen(self.g - self.priced_g, least_rise)
        rows = self.locate(rows)[1]
        by_row = best_partners(self.u[rows], self.v, k)
        by_col = best_partners(self.v[cols], self.u, k)
        self._add([self._pattern(rows, by_row, cols, by_col)])
        self.priced_f += row_drift
        self.priced_g += col_drift
        self.priced_f[rows] = self._f()[rows]
        self._lower(cols, by_col)

    def add_long_edges(self, strides: list[int], k: int, shift: int) -> None:
        """Add the k best of each row and column in the slices thinned by each of `strides`.

        With another `shift`, each cell meets other cells.
        """
        self.u[:, F], self.v[:, G] = self._f(), self.g
        found = (search_thinned(self.u, self.rows + shift, self.v, step, k) for step in strides)
        rows, cols = map(np.arange, self.edges.shape)
        self._add([self._pattern(rows, by_row, cols, by_col) for by_row, by_col in found])

    def violations(self, rows: Ints) -> Floats:
        """For each of `rows`, the most by which any column violates f_i + g_j ≤ c_ij."""
        mine, local = self.locate(rows)
        self.v[:, G] = self.g
        u = self.u[local]
        cols = best_partners(u, self.v, 1).partners[:, 0]
        costs = -np.einsum("ij,ij->i", u[:, :F], self.v[cols, :F], dtype=np.float64)
        excess = self._f()[local] - (costs - self.g[cols])
        return self.all_gather(np.maximum(excess, 0), mine, len(rows))

    def _f(self) -> Floats:
        """f_i = min_j (c_ij − g_j) over each row's edges, or the warm start before it has any."""
        return row_minima(self.edges, self.g) if self.edges.nnz else self.priced_f

    def _lower(self, cols: Ints, found: TopK) -> None:
        """Lower the g_j of those priced columns that several rows violate, until they do not.

        Sinkhorn would do the same, but by only a few ε in each step. The trust region is then
        centred on the new g.
        """
        self.g = self.trust_centre = self.g.copy()
        self.g[cols] -= np.maximum(self._kth_best(found.scores[:, :_PARTNERS]), 0)
        self.priced_g[cols] = self.g[cols]

    def _pattern(self, rows: Ints, by_row: TopK, cols: Ints, by_col: TopK) -> csr_array:
        """The edges that a search has found for these of the shard's rows, and for these columns.

        Each shard has found k rows for a column. Only the k best over all shards become edges.
        """
        floor = self._kth_best(by_col.scores)[:, None]
        j, places = np.nonzero((by_col.scores >= floor) & (by_col.partners >= 0))
        edges = pattern(by_col.partners[j, places], cols[j], self.edges.shape)
        i, places = np.nonzero(by_row.partners >= 0)
        return edges + pattern(rows[i], by_row.partners[i, places], self.edges.shape)

    def _add(self, patterns: list[csr_array]) -> None:
        """Add these edges, and set the costs of all."""
        edges = sum(patterns, with_values(self.edges, np.ones(self.edges.nnz, dtype=np.bool_)))
        self.edges = with_values(edges, self.costs(edges))

    def _kth_best(self, scores: Floats) -> Floats:
        """The k-th largest in each row of `scores` (columns, k), over all shards' sorted lists."""
        count, k = scores.shape
        if self.group.size == 1:
            return scores[:, -1]
        # In each turn, the shard with the best remaining score moves on in its list.
        heads = np.arange(count) * k
        for _ in range(k):
            offered = scores.ravel()[heads]
            best = self.group.all_reduce(offered.copy(), "max")
            heads += offered == best
        return best

    def _c_transform(self, u: Floats, places: Ints, v: Floats, blocks: Blocks) -> Floats:
        """About min_j (c_ij − g_j) for each row of u. `places` numbers them over all shards."""
        panels, screen = Panels.pack(v, blocks), Screen.of(v, blocks, self.group)
        # The screen needs a score to beat. So f is first set from each row's likeliest block.
        u = u.copy()
        u[:, F] -= scan(u, panels, 1, 0, screen.likeliest)[0].scores[:, 0]
        z_max = self._calibrate(screen, u, places, v, blocks, _EXTENSION_RECALL)
        partners = min(_PARTNERS, 1 + len(v) // _CELLS_PER_PARTNER)
        scores = scan(u, panels, partners, 0, partial(screen.within, z_max=z_max))[0].scores
        return u[:, F] - scores.mean(axis=1, dtype=np.float64, where=scores > NOTHING)

    def _calibrate(
        self, screen: Screen, u: Floats, places: Ints, v: Floats, blocks: Blocks, recall: float
    ) -> float:
        """The `z_max` that has this recall, on an even sample of all shards' rows of u."""
        if recall == 1 or self.level.pairs <= _SEARCH_ALL_BELOW:
            return np.inf
        count = self.total(len(places))
        step = int(np.ceil(count**0.5 / _CALIBRATED))
        sample = np.flatnonzero(places % step == 0)
        needed = screen.z_needed(u[sample], v, blocks)
        needed = self.all_gather(needed, places[sample] // step, int(np.ceil(count / step)))
        return float(np.quantile(needed, recall, method="higher"))


def _risen(rises: Floats, least: float) -> tuple[Ints, float]:
    """The cells that have risen most, and by `least` or more above the median, and that median.

    A rise that all cells share means nothing: f may gain any constant that g loses.
    """
    drift = float(np.median(rises))
    cells = np.flatnonzero(rises - drift >= least)
    highest = np.argsort(-rises[cells], kind="stable")[: int(_REPRICED * len(rises) ** 0.5)]
    return np.sort(cells[highest]), drift
