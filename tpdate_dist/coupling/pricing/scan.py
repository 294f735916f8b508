"""Maximum inner product search: the top k of each row and each column, in one pass."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from tpdate_dist.coupling.pricing.blocks import Blocks
from tpdate_dist.coupling.pricing.tile import COLUMNS, HITS, ROWS, tile
from tpdate_dist.numerics import compiled
from tpdate_dist.numerics.arrays import Bools, Floats, Ints

NOTHING = np.float32(-1e38)
# So many rows stay in the second-level cache while the columns pass by.
_CHUNK = 960
# And so many panels stay in the first-level cache while those rows pass by.
_STRIP = 64 // COLUMNS


@dataclass(frozen=True)
class TopK:
    """For each cell its k largest `scores`, descending, and their `partners`; else NOTHING, -1."""

    scores: Floats
    partners: Ints

    @classmethod
    def empty(cls, cells: int, k: int) -> Self:
        return cls(np.full((cells, k), NOTHING), np.full((cells, k), -1, dtype=np.int32))


@dataclass(frozen=True)
class Panels:
    """Column vectors laid out for `tile`: block b fills panels starts[b] to starts[b + 1].

    `cells` names the column in each place, and is -1 where a block's last panel is padded.
    """

    values: Floats
    cells: Ints
    starts: Ints
    count: int

    @classmethod
    def pack(cls, v: Floats, blocks: Blocks) -> Self:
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
    col_k: int = 0,
    choose: Callable[[slice], Bools] | None = None,
) -> tuple[TopK, TopK]:
    """Scan ⟨u_i, v_j⟩. `choose(rows)` marks which of them visit which block, as (blocks, rows)."""
    u = np.require(u, np.float32, ["C", "W"])
    rows, cols = TopK.empty(len(u), row_k), TopK.empty(panels.count, col_k)
    # A score is kept only above its row's or its column's floor: the k-th best so far.
    row_floor = np.full(len(u), NOTHING if row_k else -NOTHING)
    col_floor = np.where((panels.cells >= 0) & (col_k > 0), NOTHING, -NOTHING)
    visitors = np.zeros(_CHUNK + ROWS, dtype=np.int64)
    scratch = visitors, np.empty((ROWS, COLUMNS), dtype=np.float32), np.empty(ROWS, dtype=HITS)
    # In the tree's order, rows would come ever nearer to a column and keep displacing its best.
    for start in np.random.default_rng(0).permutation(range(0, len(u), _CHUNK)).tolist():
        part = slice(start, min(start + _CHUNK, len(u)))
        shape = len(panels.starts) - 1, part.stop - start
        chosen = np.ones(shape, dtype=np.bool_) if choose is None else choose(part)
        layout = panels.values, panels.cells, panels.starts
        kept = (rows.scores, rows.partners, row_floor), (cols.scores, cols.partners, col_floor)
        _scan(u, start, np.ascontiguousarray(chosen), *layout, *kept, scratch)
    return rows, cols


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
    panels: Floats,
    cells: Ints,
    starts: Ints,
    rows: tuple[Floats, Ints, Floats],
    cols: tuple[Floats, Ints, Floats],
    scratch: tuple[Ints, Floats, Ints],
) -> None:
    (row_scores, row_partners, row_floor), (col_scores, col_partners, col_floor) = rows, cols
    visitors, scores, hits = scratch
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
                    if not tile(u, group, panels[panel], row_floor, floors, scores, hits):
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
