"""The shard that chooses its edges by reduced cost."""

import numpy as np
from scipy.sparse import csr_array

from tpdate_dist.arrays import Bools, Floats, Ints
from tpdate_dist.coupling.blocks import Blocks
from tpdate_dist.coupling.edges import negated_products, pattern, row_minima, with_values
from tpdate_dist.coupling.gradient import Gradient, Grid, anchor_tables
from tpdate_dist.coupling.levels import Level
from tpdate_dist.coupling.problem import Atoms
from tpdate_dist.coupling.scan import Panels, scan
from tpdate_dist.coupling.search import Columns
from tpdate_dist.coupling.shard import Shard
from tpdate_dist.coupling.team import Group

_SEARCH_ALL_BELOW = 1500**2
_CALIBRATION_ROWS = 384
_EXTENSION_RECALL = 0.7
_URGENT_SHARE = 0.005


class SearchShard(Shard):
    """Holds the vectors of `search`: u for its own rows, and v for all columns."""

    u: Floats
    v: Floats

    def enter(self, level: Level, owners: Ints) -> None:
        """Take the row blocks of `level` that `owners` gives this shard."""
        self.level = level
        rows = np.flatnonzero(owners[level.source.blocks.labels()] == self.group.rank)
        self.own(level.source.cells, level.target.cells, rows)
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
            self.u, p = gradient.source.kinetic(source, cells, spare=rank + 2)
            self.v, q = gradient.target.kinetic(target, self.target_cells, spare=rank + 2)
            self.u[:, -1] = self.v[:, -2] = 1
            self._kinetic_offset = self.total(self.a @ p) + float(q.mean())

        self.u[:, kept:-2], p = gradient.source.interaction(source, cells)
        share = self._column_share()
        factors, q = gradient.target.interaction(target, self.target_cells[share])
        self.offset = self._kinetic_offset + self.total(self.a @ p + q.sum() / len(self.v))
        if rank:
            self.v[:, kept:-2] = self._gather(factors, share, len(self.v))
        self.reprice(self.edges)

    def price(self, edges: csr_array) -> Floats:
        return negated_products(edges, self.u, self.v, self.u.shape[1] - 2)

    def extend(self, f: Floats, g: Floats, coarser: Level) -> None:
        """Potentials for all cells, by c-transform from those of the coarser level's cells."""
        row_step, col_step = coarser.steps_to(self.level)
        old_v = self.v[::col_step].copy()
        old_v[:, -1] = g
        self.f = self._c_transform(self.u, self.rows, old_v, coarser.target.blocks)

        # The same with the sides exchanged, and so their last two coordinates.
        old = self.rows % row_step == 0
        old_u = self._gather(self.u[old], self.rows[old] // row_step, len(f))
        old_u[:, -2], old_u[:, -1] = 1, f
        share = self._column_share()
        v = self.v[share].copy()
        v[:, -1] = 1
        places = np.arange(len(self.v))[share]
        found = self._c_transform(v, places, old_u, coarser.source.blocks)
        self.g = self._gather(found, share, len(self.v))
        # f was measured against the old g, so the new one keeps its level.
        self.g += g.mean() - self.g[::col_step].mean()

    def set_potentials(self, f: Floats, g: Floats) -> None:
        self.f, self.g = f[self.rows], g.copy()

    def potentials(self) -> tuple[Floats, Floats] | None:
        """All of f and g, from the first shard only."""
        f = self._gather(self._row_potentials(), self.rows, len(self.source_cells))
        return (f, self.g) if self.group.rank == 0 else None

    def post_vectors(self, recall: float, runaway: float) -> float:
        """Put on the board what `find_edges` reads. Return the reach that gives this recall.

        Cells whose potential has risen by `runaway` since the last search are urgent.
        """
        f = self._row_potentials()
        self.u[:, -2], self.v[:, -1] = f, self.g
        if not self.edges.nnz:
            self.trusted = self.g
        risen = self._gather(f - self.f, self.rows, len(self.source_cells))
        columns = Columns.index(self.v, self.level.target.blocks, self.group)
        posted = vars(columns.prospects) | {
            "u": self.u,
            "urgent_rows": _highest(risen, runaway)[self.rows],
            "urgent_columns": np.flatnonzero(_highest(self.g - self.trusted, runaway)),
        }
        self.f, self.trusted = f, self.g
        self.board.put(f"columns-{self.group.rank}", {"v": self.v[self._column_share()]})
        self.board.put(f"rows-{self.group.rank}", posted)
        if recall >= 1 or self.level.pairs <= _SEARCH_ALL_BELOW:
            return np.inf
        sample, places = self._sample(self.rows)
        return self._reach(columns, self.u[sample], places, recall)

    def add_edges(self) -> Floats:
        """Add what `find_edges` found. Return how far down each row's middle find lies."""
        found = self.board.get(f"edges-{self.group.rank}")
        floor = _kth_best(found["scores"], self.group)[:, None]
        cols, places = np.nonzero((found["scores"] >= floor) & (found["partners"] >= 0))
        by_column = pattern(found["partners"][cols, places], cols, self.edges.shape)
        rows, places = np.nonzero(found["row_partners"] >= 0)
        by_row = pattern(rows, found["row_partners"][rows, places], self.edges.shape)
        kept = with_values(self.edges, np.ones(self.edges.nnz, dtype=np.bool_))
        self.reprice(kept + by_row + by_column)
        return found["depths"]

    def probe(self, rows: Ints) -> Floats:
        """How far the best of all columns lies below the best edge, for each of `rows`."""
        mine, local = self.locate(rows)
        self.v[:, -1] = self.g
        u = self.u[local]
        cols = scan(u, Panels.pack(self.v, self.level.target.blocks), 1)[0].partners[:, 0]
        costs = -np.einsum("ij,ij->i", u[:, :-2], self.v[cols, :-2], dtype=np.float64)
        depths = self._row_potentials()[local] - (costs - self.g[cols])
        return self._gather(np.maximum(depths, 0), mine, len(rows))

    def _c_transform(self, u: Floats, places: Ints, v: Floats, blocks: Blocks) -> Floats:
        columns, reach = Columns.index(v, blocks, self.group), np.inf
        if self.level.pairs > _SEARCH_ALL_BELOW:
            sample, slots = self._sample(places)
            reach = self._reach(columns, columns.first_guess(u[sample]), slots, _EXTENSION_RECALL)
        return columns.c_transform(u, reach).astype(np.float64)

    def _sample(self, places: Ints) -> tuple[Ints, Ints]:
        """Which of `places` are in an even sample over all shards, and where in that sample."""
        step = -(-int(self.total(len(places))) // _CALIBRATION_ROWS)
        sample = np.flatnonzero(places % step == 0)
        return sample, places[sample] // step

    def _reach(self, columns: Columns, u: Floats, slots: Ints, recall: float) -> float:
        """Measured on the sample of `_sample`, of which `u` is this shard's part."""
        count = int(self.total(len(slots)))
        needed = self._gather(columns.reaches_needed(u), slots, count)
        return float(np.quantile(needed, recall, method="higher"))

    def _gather(self, values: Floats, where: Ints | slice, count: int) -> Floats:
        """The array of `count` rows of which each shard has the part `where`."""
        whole = np.zeros((count, *values.shape[1:]), dtype=values.dtype)
        whole[where] = values
        return self.group.reduce(whole)

    def _row_potentials(self) -> Floats:
        return row_minima(self.edges, self.g) if self.edges.nnz else self.f

    def _column_share(self) -> slice:
        rank, size, count = self.group.rank, self.group.size, len(self.target_cells)
        return slice(count * rank // size, count * (rank + 1) // size)


def _kth_best(scores: Floats, group: Group) -> Floats:
    """Each column's k-th largest score over all shards, by k all-reduces of the lists' heads."""
    count, k = scores.shape
    if group.size == 1:
        return scores[:, -1]
    heads = np.arange(count) * k
    for _ in range(k):
        offered = scores.ravel()[heads]
        best = group.reduce(offered.copy(), "max")
        heads += offered == best
    return best


def _highest(rises: Floats, least: float) -> Bools:
    """The few cells that have risen most, if by `least` or more."""
    chosen = np.zeros(len(rises), dtype=np.bool_)
    candidates = np.flatnonzero(rises >= least)
    limit = max(64, int(_URGENT_SHARE * len(rises)))
    chosen[candidates[np.argsort(-rises[candidates], kind="stable")[:limit]]] = True
    return chosen
