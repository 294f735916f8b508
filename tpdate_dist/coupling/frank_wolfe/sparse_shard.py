"""The shard of `SparseProgram`, whose edges come from pricing."""

import numpy as np
from scipy.sparse import csr_array

from tpdate_dist.coupling.edges import negated_products, pattern, row_minima, with_values
from tpdate_dist.coupling.frank_wolfe.shard import Shard
from tpdate_dist.coupling.gradient.low_rank import Gradient, Grid, anchor_tables
from tpdate_dist.coupling.multiscale.levels import Level
from tpdate_dist.coupling.parallel import ProcessGroup
from tpdate_dist.coupling.pricing.blocks import Blocks
from tpdate_dist.coupling.pricing.scan import Panels, TopK, scan
from tpdate_dist.coupling.pricing.screening import Screen
from tpdate_dist.coupling.pricing.search import (
    ColumnIndex,
    Priced,
    Pricing,
    Side,
    search_columns,
    search_thinned,
)
from tpdate_dist.coupling.problem import Atoms
from tpdate_dist.numerics.arrays import Bools, Floats, Ints

_SEARCH_ALL_BELOW = 1500**2  # With fewer pairs, calibrating a screen would spare little.
# One row in so many is scanned in full to measure `z_max`, but no fewer and no more than these.
_CALIBRATED_EVERY, _CALIBRATION_ROWS = 80, (384, 1536)
_EXTENSION_RECALL = 0.7  # Low, because Sinkhorn corrects the extended potentials.
_URGENT_SHARE, _URGENT_CELLS = 0.005, (64, 1024)  # Limits, as each is searched in full.
_RISEN_SHARE = 0.1  # And on the other columns that are priced with them.


class SparseShard(Shard):
    """Holds the vectors of `pricing.search`: u for its own rows, and v for all columns."""

    u: Floats
    v: Floats

    def enter(self, level: Level, owners: Ints) -> None:
        """Take the row blocks of `level` that `owners` gives this shard."""
        self.level = level
        # Block by block, as rows that are alike share their screening.
        blocks = level.source.blocks
        rows = blocks.members[np.repeat(owners, np.diff(blocks.bounds)) == self.group.rank]
        self.own(level.source.cells, level.target.cells, rows)
        self.aggregates = level.target.blocks.labels()
        self.f: Floats = np.zeros(len(rows))
        self._kinetic_offset: float | None = None

    def tables(self, grid: Grid, atoms: Atoms) -> list[Floats]:
        """This shard's share of the sum over the atoms."""
        share = slice(self.group.rank, None, self.group.size)
        mine = Atoms(atoms.rows[share], atoms.cols[share], atoms.weights[share])
        return anchor_tables(self.problem, grid, mine)

    def linearise(self, gradient: Gradient) -> None:
        source, target, rank = self.problem.source, self.problem.target, gradient.source.rank
        cells, kept = self.source_cells[self.rows], np.count_nonzero(self.problem.eta)
        if self._kinetic_offset is None or self.u.shape[1] != kept + rank + 2:
            self.u, p = self.problem.kinetic_vectors(source, cells, spare=rank + 2)
            self.v, q = self.problem.kinetic_vectors(target, self.target_cells, spare=rank + 2)
            self.u[:, -1] = self.v[:, -2] = 1
            self._kinetic_offset = self.total(self.a @ p) + float(q.mean())

        self.u[:, kept:-2], p = gradient.source(source, cells)
        share = self.share(len(self.v))
        factors, q = gradient.target(target, self.target_cells[share])
        self.offset = self._kinetic_offset + self.total(self.a @ p + q.sum() / len(self.v))
        if rank:
            self.v[:, kept:-2] = self.all_gather(factors, share, len(self.v))
        self.set_edges(self.edges)

    def costs(self, edges: csr_array) -> Floats:
        return negated_products(edges, self.u, self.v, self.u.shape[1] - 2)

    def extend(self, f: Floats, g: Floats, coarser: Level) -> None:
        """Potentials for all cells, by c-transform from those of the coarser level's cells."""
        row_step, col_step = coarser.steps_to(self.level)
        old_v = self.v[::col_step].copy()
        old_v[:, -1] = g
        self.f = self._c_transform(self.u, self.rows, old_v, coarser.target.blocks)

        # The same with the sides exchanged, and so their last two coordinates.
        old = self.rows % row_step == 0
        old_u = self.all_gather(self.u[old], self.rows[old] // row_step, len(f))
        old_u[:, -2], old_u[:, -1] = 1, f
        share = self.share(len(self.v))
        places = self.level.target.blocks.members[share]
        v = self.v[places]
        v[:, -1] = 1
        found = self._c_transform(v, places, old_u, coarser.source.blocks)
        self.g = self.all_gather(found, places, len(self.v))
        # f was measured against the old g, so the new one keeps its level.
        self.g += g.mean() - self.g[::col_step].mean()

    def set_potentials(self, f: Floats, g: Floats) -> None:
        self.f, self.g = f[self.rows], g.copy()

    def potentials(self) -> tuple[Floats, Floats] | None:
        """All of f and g, from the first shard only."""
        f = self.all_gather(self._row_potentials(), self.rows, len(self.source_cells))
        return (f, self.g) if self.group.rank == 0 else None

    def pricing(self, recall: float, urgent_rise: float, k: int) -> Pricing:
        """What `price_edges` needs, to find the k best edges of each cell with this recall.

        Cells whose potential has risen by `urgent_rise` since the last pricing are urgent.
        """
        urgent = self._begin_pricing(urgent_rise)
        blocks, kept = self.level.target.blocks, np.count_nonzero(self.problem.eta)
        screen, self._z_max = Screen.of(self.v, blocks, self.group), np.inf
        if recall < 1 and self.level.pairs > _SEARCH_ALL_BELOW:
            index = ColumnIndex.build(self.v, blocks, screen)
            count = np.clip(len(self.source_cells) // _CALIBRATED_EVERY, *_CALIBRATION_ROWS)
            sample, slots = self._sample(self.rows, int(count))
            self._z_max = self._calibrate(index, self.u[sample], slots, recall)
        rows = Side(self.source_cells[self.rows], self.u[:, kept:].copy(), urgent[0])
        columns = Side(self.target_cells, self.v[:, kept:].copy(), urgent[1])
        return Pricing(rows, columns, blocks, screen, self._z_max, k)

    def add_edges(self, found: Priced) -> Floats:
        """Add what `price_edges` found. Return how far each row's middle find is from its best."""
        self._add([self._pattern(found.row_partners, found.by_column)])
        return found.spreads

    def add_urgent_edges(self, urgent_rise: float, k: int) -> None:
        """Add the k best of the urgent cells, and the screened best of other risen columns.

        This is too little work for a task.
        """
        blocks, rises = self.level.target.blocks, self.g - self.trust_centre
        risen = _highest(rises - np.median(rises), urgent_rise, int(_RISEN_SHARE * len(rises)))
        rows, columns = self._begin_pricing(urgent_rise)
        partners = np.full((len(self.u), k), -1, dtype=np.int32)
        partners[rows] = scan(self.u[rows], Panels.pack(self.v, blocks), k)[0].partners
        by_column = TopK.empty(len(self.v), k)
        screen = Screen.of(self.v, blocks, self.group)
        if len(risen):
            part, kept = blocks.among(risen)
            index = ColumnIndex.build(self.v, part, screen.part(kept))
            by_column = index.search(self.u, self._z_max, 0, k)[1]
        search_columns(self.u, self.v[columns], columns, by_column)
        self._add([self._pattern(partners, by_column)])

    def add_long_edges(self, strides: list[int], k: int, shift: int) -> None:
        """Add the k best of each row and column in the slices thinned by each of `strides`.

        Another `shift` lets each cell meet others.
        """
        self.u[:, -2], self.v[:, -1] = self._row_potentials(), self.g
        found = (search_thinned(self.u, self.rows + shift, self.v, step, k) for step in strides)
        self._add([self._pattern(rows.partners, cols) for rows, cols in found])

    def violations(self, rows: Ints) -> Floats:
        """For each of `rows`, the most by which any column violates f_i + g_j ≤ c_ij."""
        mine, local = self.locate(rows)
        self.v[:, -1] = self.g
        u = self.u[local]
        cols = scan(u, Panels.pack(self.v, self.level.target.blocks), 1)[0].partners[:, 0]
        costs = -np.einsum("ij,ij->i", u[:, :-2], self.v[cols, :-2], dtype=np.float64)
        excess = self._row_potentials()[local] - (costs - self.g[cols])
        return self.all_gather(np.maximum(excess, 0), mine, len(rows))

    def _begin_pricing(self, urgent_rise: float) -> tuple[Bools, Ints]:
        """Centre the trust region on the potentials. Return the urgent rows and columns."""
        f = self._row_potentials()
        self.u[:, -2], self.v[:, -1] = f, self.g
        row_rises = self.all_gather(f - self.f, self.rows, len(self.source_cells))
        column_rises = self.g - (self.trust_centre if self.edges.nnz else self.g)
        self.f, self.trust_centre = f, self.g
        rows, columns = (
            _highest(rises, urgent_rise, int(np.clip(_URGENT_SHARE * len(rises), *_URGENT_CELLS)))
            for rises in (row_rises, column_rises)
        )
        return np.isin(self.rows, rows), columns

    def _pattern(self, row_partners: Ints, by_column: TopK) -> csr_array:
        """The rows' finds, and those of the columns' that are among the best over all shards."""
        floor = _kth_best(by_column.scores, self.group)[:, None]
        cols, places = np.nonzero((by_column.scores >= floor) & (by_column.partners >= 0))
        edges = pattern(by_column.partners[cols, places], cols, self.edges.shape)
        rows, places = np.nonzero(row_partners >= 0)
        return edges + pattern(rows, row_partners[rows, places], self.edges.shape)

    def _add(self, patterns: list[csr_array]) -> None:
        kept = with_values(self.edges, np.ones(self.edges.nnz, dtype=np.bool_))
        self.set_edges(sum(patterns, kept))

    def _c_transform(self, u: Floats, places: Ints, v: Floats, blocks: Blocks) -> Floats:
        index, z_max = ColumnIndex.build(v, blocks, Screen.of(v, blocks, self.group)), np.inf
        if self.level.pairs > _SEARCH_ALL_BELOW:
            sample, slots = self._sample(places, _CALIBRATION_ROWS[0])
            z_max = self._calibrate(index, index.first_guess(u[sample]), slots, _EXTENSION_RECALL)
        return index.c_transform(u, z_max).astype(np.float64)

    def _sample(self, places: Ints, count: int) -> tuple[Ints, Ints]:
        """Which of `places` are in an even sample over all shards, and where in that sample."""
        step = -(-int(self.total(len(places))) // count)
        sample = np.flatnonzero(places % step == 0)
        return sample, places[sample] // step

    def _calibrate(self, index: ColumnIndex, u: Floats, slots: Ints, recall: float) -> float:
        """The `z_max` with this recall on `_sample`'s rows, of which `u` is this shard's part."""
        count = int(self.total(len(slots)))
        needed = self.all_gather(index.z_needed(u), slots, count)
        return float(np.quantile(needed, recall, method="higher"))

    def _row_potentials(self) -> Floats:
        return row_minima(self.edges, self.g) if self.edges.nnz else self.f


def _kth_best(scores: Floats, group: ProcessGroup) -> Floats:
    """Each column's k-th largest score over all shards, by k all-reduces of the lists' heads."""
    count, k = scores.shape
    if group.size == 1:
        return scores[:, -1]
    heads = np.arange(count) * k
    for _ in range(k):
        offered = scores.ravel()[heads]
        best = group.all_reduce(offered.copy(), "max")
        heads += offered == best
    return best


def _highest(rises: Floats, least: float, limit: int) -> Ints:
    """Up to `limit` cells that have risen most, and by `least` or more."""
    candidates = np.flatnonzero(rises >= least)
    return np.sort(candidates[np.argsort(-rises[candidates], kind="stable")[:limit]])
