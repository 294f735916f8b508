"""The shard that chooses its edges by reduced cost, and the task that finds them."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from tpdate_dist.arrays import Bools, Floats, Ints
from tpdate_dist.coupling.edges import (
    entry_rows,
    negated_products,
    pattern,
    row_minima,
    with_values,
)
from tpdate_dist.coupling.gradient import Gradient, Grid, anchor_tables
from tpdate_dist.coupling.levels import Level
from tpdate_dist.coupling.problem import Atoms
from tpdate_dist.coupling.scan import NOTHING, scan
from tpdate_dist.coupling.shard import Shard
from tpdate_dist.coupling.team import Board, Group

# A c-transform from the mean of a few best partners is less noisy than one from the best.
_SMOOTHING = 4


def find_edges(board: Board, rank: int, size: int, blocks: Bools, bounds: Ints, k: int) -> None:
    """The k smallest reduced costs of each of a shard's rows, and of each column among them."""
    own = board.get(f"rows-{rank}")
    v = np.concatenate([board.get(f"columns-{r}")["v"] for r in range(size)])
    rows, cols = scan(own["u"], own["bounds"], v, bounds, blocks, k, k)
    found = {"row_partners": rows.partners, "partners": cols.partners, "scores": cols.scores}
    board.put(f"edges-{rank}", found | {"depths": rows.scores[:, 0] - rows.scores[:, k // 2]})


class Misses(NamedTuple):
    """How far each probed row's best column of all lies below its best edge, and which it is."""

    rows: Ints
    cols: Ints
    depths: Floats


class SearchShard(Shard):
    """Costs are −⟨u_i, v_j⟩. With u ending in (f_i, 1) and v in (1, g_j), the full product is
    minus the reduced cost c_ij − f_i − g_j."""

    def enter(self, level: Level, owners: Ints) -> None:
        """Take the row blocks of `level` that `owners` gives this shard."""
        sizes = np.diff(level.source.bounds)
        self.level, self.blocks = level, owners == self.group.rank
        self.bounds = np.concatenate([[0], np.cumsum(sizes[self.blocks])])
        rows = np.flatnonzero(np.repeat(self.blocks, sizes))
        self.own(level.source.cells, level.target.cells, rows)
        self.f = np.zeros(len(rows))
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
        factors = np.zeros((len(self.v), rank), dtype=np.float32)
        factors[share], q = gradient.target.interaction(target, self.target_cells[share])
        if rank:
            self.v[:, kept:-2] = self.group.reduce(factors)
        self.offset = self._kinetic_offset + self.total(self.a @ p + q.sum() / len(self.v))
        self.reprice(self.edges)

    def price(self, edges: csr_array) -> Floats:
        return negated_products(edges, self.u, self.v, self.u.shape[1] - 2)

    def extend(self, f: Floats, g: Floats, steps: tuple[int, int], blocks: Bools) -> None:
        """Potentials for all cells, by c-transform from those of every `steps`-th cell."""
        blocks, col_bounds = blocks[self.blocks], self.level.target.bounds
        old_v = self.v[:: steps[1]].copy()
        old_v[:, -1], self.u[:, -2] = g, 0
        best, _ = scan(
            self.u, self.bounds, old_v, -(-col_bounds // steps[1]), blocks, _SMOOTHING, 0
        )
        self.f = -_mean_found(best.scores)

        old = np.flatnonzero(self.rows % steps[0] == 0)
        old_u = self.u[old]
        old_u[:, -2], self.v[:, -1] = f[self.rows[old] // steps[0]], 0
        old_bounds = np.searchsorted(old, self.bounds)
        _, best = scan(old_u, old_bounds, self.v, col_bounds, blocks, 0, _SMOOTHING)
        self.g = -_mean_found(_merge_best(best.scores, self.group))

    def set_potentials(self, f: Floats, g: Floats) -> None:
        self.f, self.g = f[self.rows], g.copy()

    def potentials(self) -> tuple[Floats, Floats] | None:
        """All of f and g, from the first shard only."""
        f = np.zeros(len(self.source_cells))
        f[self.rows] = self._row_potentials()
        f = self.group.reduce(f)
        return (f, self.g) if self.group.rank == 0 else None

    def post_vectors(self) -> None:
        """Put on the board what `find_edges` reads."""
        self.u[:, -2], self.v[:, -1] = self._row_potentials(), self.g
        self.trusted = self.g
        self.board.put(f"columns-{self.group.rank}", {"v": self.v[self._column_share()]})
        self.board.put(f"rows-{self.group.rank}", {"u": self.u, "bounds": self.bounds})

    def add_edges(self) -> Floats:
        """Add what `find_edges` found. Return how far down each row's middle find lies."""
        found = self.board.get(f"edges-{self.group.rank}")
        floor = _merge_best(found["scores"], self.group)[:, -1:]
        cols, places = np.nonzero((found["scores"] >= floor) & (found["partners"] >= 0))
        by_column = pattern(found["partners"][cols, places], cols, self.edges.shape)
        rows, places = np.nonzero(found["row_partners"] >= 0)
        by_row = pattern(rows, found["row_partners"][rows, places], self.edges.shape)
        kept = with_values(self.edges, np.ones(self.edges.nnz, dtype=np.bool_))
        self.reprice(kept + by_row + by_column)
        return found["depths"]

    def probe(self, rows: Ints) -> Misses:
        """Price every column for those of `rows` that this shard owns."""
        mine, local = self.locate(rows)
        self.v[:, -1] = self.g
        u, whole = self.u[local], np.ones((1, 1), dtype=np.bool_)
        best, _ = scan(u, np.array([0, len(u)]), self.v, np.array([0, len(self.v)]), whole, 1, 0)
        cols = best.partners[:, 0]
        costs = -np.einsum("ij,ij->i", u[:, :-2], self.v[cols, :-2], dtype=np.float64)
        depths = self._row_potentials()[local] - (costs - self.g[cols])
        return Misses(rows[mine], cols, np.maximum(depths, 0))

    def block_means(self) -> tuple[Floats, Floats]:
        """Mean u of each own row block and mean v of each column block, with the potentials."""
        self.u[:, -2], self.v[:, -1] = self._row_potentials(), self.g
        return _means(self.u, self.bounds), _means(self.v, self.level.target.bounds)

    def near_counts(self, finer: Level, depth: float) -> Ints:
        """Edges with a reduced cost below `depth`, counted by the finer level's blocks."""
        rows = entry_rows(self.edges)
        near = self.edges.data - self.g[self.edges.indices] - self._row_potentials()[rows] < depth
        steps = self.level.steps_to(finer)
        row_blocks = finer.source.block_of(self.rows * steps[0])
        col_blocks = finer.target.block_of(np.arange(len(self.g)) * steps[1])
        shape = len(finer.source.bounds) - 1, len(finer.target.bounds) - 1
        pairs = row_blocks[rows[near]] * shape[1] + col_blocks[self.edges.indices[near]]
        return np.bincount(pairs, minlength=shape[0] * shape[1]).reshape(shape).astype(np.int32)

    def _row_potentials(self) -> Floats:
        return row_minima(self.edges, self.g) if self.edges.nnz else self.f

    def _column_share(self) -> slice:
        rank, size, count = self.group.rank, self.group.size, len(self.target_cells)
        return slice(count * rank // size, count * (rank + 1) // size)


def _merge_best(scores: Floats, group: Group) -> Floats:
    """Each column's k largest scores over all shards, by k all-reduces of the lists' heads."""
    if group.size == 1:
        return scores
    count, k = scores.shape
    merged, heads = np.empty((k, count), dtype=scores.dtype), np.arange(count) * k
    for place in range(k):
        offered = scores.ravel()[heads]
        merged[place] = group.reduce(offered.copy(), "max")
        heads += offered == merged[place]
    return merged.T


def _mean_found(scores: Floats) -> Floats:
    found = scores > NOTHING
    return np.where(found, scores, 0).sum(axis=1, dtype=np.float64) / np.maximum(
        found.sum(axis=1), 1
    )


def _means(vectors: Floats, bounds: Ints) -> Floats:
    means = [
        vectors[start:stop].mean(axis=0) for start, stop in zip(bounds, bounds[1:], strict=False)
    ]
    return np.reshape(means, (len(means), vectors.shape[1]))
