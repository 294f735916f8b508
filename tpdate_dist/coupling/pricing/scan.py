"""Maximum inner product search: the top k of each row and each column, in one pass."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from tpdate_dist.coupling.pricing.blocks import Blocks
from tpdate_dist.coupling.pricing.tile import COLUMNS, HITS, ROWS, tile
from tpdate_dist.numerics import compiled
from tpdate_dist.numerics.arrays import Bools, Floats, Ints

NOTHING = np.float32(-1e38)
_CHUNK = 960  # These rows stay in the second-level cache while all the columns pass by.
_STRIP = 64 // COLUMNS  # These panels stay in the first-level cache while those rows pass by.


class TopK(NamedTuple):
    """Each cell's k largest `scores` (cells, k), in descending order, and their `partners`.

    A place that has not been filled holds NOTHING and -1.
    """

    scores: Floats
    partners: Ints

    @classmethod
    def empty(cls, cells: int, k: int) -> Self:
        return cls(np.full((cells, k), NOTHING), np.full((cells, k), -1, dtype=np.int32))


class Panels(NamedTuple):
    """The vectors of m columns, laid out for `tile`.

    values: (panels, width, COLUMNS). Block b fills the panels from starts[b] to starts[b + 1].
    cells: the column in each place, or -1 where a block's last panel is padded.
    """

    values: Floats
    cells: Ints
    starts: Ints
    m: int

    @classmethod
    def pack(cls, v: Floats, blocks: Blocks | None = None) -> Self:
        """Without `blocks`, all of v (m, width) is one block."""
        blocks = blocks or Blocks(np.arange(len(v)), np.array([0, len(v)]))
        starts = np.cumsum([0, *-(-np.diff(blocks.bounds) // COLUMNS)], dtype=np.int64)
        cells = np.full(starts[-1] * COLUMNS, -1, dtype=np.int32)
        for block, first in enumerate(starts[:-1] * COLUMNS):
            cells[first : first + len(blocks[block])] = blocks[block]
        values = np.empty((starts[-1], v.shape[1], COLUMNS), dtype=np.float32)
        _fill(values, np.require(v, np.float32, ["C", "W"]), cells)
        return cls(values, cells, starts, len(v))


def scan(
    u: Floats,
    panels: Panels,
    row_k: int,
    col_k: int,
    visits: Callable[[Floats], Bools] | None = None,
) -> tuple[TopK, TopK]:
    """The largest scores ⟨u_i, v_j⟩ of each row, (n, row_k), and of each column, (m, col_k).

    Parameters
    ----------
    u : array of shape (n, width)
        The rows' vectors.
    panels
        The columns' vectors v, in blocks.
    row_k, col_k
        How many scores to keep. Either may be 0.
    visits
        Given some rows of u, marks in an array (blocks, rows) which blocks each of them visits.
        Without it, every pair is scored.
    """
    u = np.require(u, np.float32, ["C", "W"])
    rows, cols = TopK.empty(len(u), row_k), TopK.empty(panels.m, col_k)
    # A score is kept only above its row's or its column's floor, which is the k-th best so far.
    row_floor = np.full(len(u), NOTHING if row_k else -NOTHING)
    col_floor = np.where((panels.cells >= 0) & (col_k > 0), NOTHING, -NOTHING)
    kept = (*rows, row_floor), (*cols, col_floor)
    visitors = np.zeros(_CHUNK + ROWS, dtype=np.int64)
    scratch = visitors, np.empty((ROWS, COLUMNS), dtype=np.float32), np.empty(ROWS, dtype=HITS)
    # In the tree's order, rows would come ever nearer to a column and keep displacing its best.
    for start in np.random.default_rng(0).permutation(range(0, len(u), _CHUNK)).tolist():
        part = u[start : start + _CHUNK]
        chosen = visits(part) if visits else np.ones((len(panels.starts) - 1, len(part)), np.bool_)
        _scan(u, start, np.ascontiguousarray(chosen), panels, *kept, scratch)
    return rows, cols


def best_partners(queries: Floats, others: Floats, k: int) -> TopK:
    """For each of `queries` (q, width), exactly its k largest inner products with `others`."""
    # The queries are packed as the columns, because they are usually far fewer.
    return scan(others, Panels.pack(queries), 0, k)[1]


@compiled.kernel()
def _fill(values: Floats, v: Floats, cells: Ints) -> None:
    j = 0
    for place in range(len(cells)):
        # Padding repeats a real column, so that it seldom passes a floor.
        j = j if cells[place] < 0 else cells[place]
        for d in range(v.shape[1]):
            values[place // COLUMNS, d, place % COLUMNS] = v[j, d]


@compiled.kernel()
def _scan(
    u: Floats,
    first_row: int,
    chosen: Bools,
    panels: Panels,
    rows: tuple[Floats, Ints, Floats],
    cols: tuple[Floats, Ints, Floats],
    scratch: tuple[Ints, Floats, Ints],
) -> None:
    """Score the rows from `first_row` on against their `chosen` blocks, a tile at a time."""
    (row_scores, row_partners, row_floor), (col_scores, col_partners, col_floor) = rows, cols
    (values, cells, starts, _), (visitors, scores, hits) = panels, scratch
    for block in range(len(chosen)):
        count = 0
        for r in range(chosen.shape[1]):
            visitors[count] = first_row + r
            count += chosen[block, r]
        for strip in range(starts[block], starts[block + 1], _STRIP):
            for first in range(0, count, ROWS):
                group = visitors[first:]
                for panel in range(strip, min(strip + _STRIP, starts[block + 1])):
                    floors = col_floor[panel * COLUMNS :]
                    if not tile(u, group, values[panel], row_floor, floors, scores, hits):
                        continue
                    for r in range(min(ROWS, count - first)):
                        i, bits = group[r], np.int64(hits[r])
                        while bits:
                            c = trailing_zeros(bits)
                            bits &= bits - 1
                            j, score = cells[panel * COLUMNS + c], scores[r, c]
                            if j >= 0 and score > row_floor[i]:
                                row_floor[i] = _insert(row_scores, row_partners, i, score, j)
                            if score > floors[c]:
                                floors[c] = _insert(col_scores, col_partners, j, score, i)


@compiled.subroutine(forceinline=True)
def _insert(scores: Floats, partners: Ints, cell: int, score: float, partner: int) -> float:
    """Insert into the cell's descending list and return its new last score."""
    last = scores.shape[1] - 1
    place = last
    while place > 0 and scores[cell, place - 1] < score:
        scores[cell, place] = scores[cell, place - 1]
        partners[cell, place] = partners[cell, place - 1]
        place -= 1
    scores[cell, place] = score
    partners[cell, place] = partner
    return scores[cell, last]
