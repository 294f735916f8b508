"""The largest inner products of each row and each column, in one tiled pass."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from tpdate_dist.arrays import Bools, Floats, Ints

NOTHING = np.float32(-1e38)
# A tile of scores stays in the second-level cache between the product and the scan.
_TILE = 256


@dataclass(frozen=True)
class Best:
    """For each cell its k largest `scores`, descending, and their `partners`; else NOTHING, -1."""

    scores: Floats
    partners: Ints


def scan(
    u: Floats,
    row_bounds: Ints,
    v: Floats,
    col_bounds: Ints,
    blocks: Bools,
    row_k: int,
    col_k: int,
) -> tuple[Best, Best]:
    """Scan ⟨u_i, v_j⟩ in the pairs of row block and column block that `blocks` marks."""
    rows, cols = _empty(len(u), row_k), _empty(len(v), col_k)
    _scan(
        np.require(u, np.float32, "CW"),
        np.array(row_bounds, dtype=np.int64),
        np.require(v, np.float32, "CW"),
        np.array(col_bounds, dtype=np.int64),
        np.array(blocks, dtype=np.bool_, order="C"),
        (rows.scores, rows.partners),
        (cols.scores, cols.partners),
    )
    return rows, cols


def _empty(cells: int, k: int) -> Best:
    return Best(np.full((cells, k), NOTHING), np.full((cells, k), -1, dtype=np.int32))


@njit(cache=True, nogil=True)
def _scan(
    u: Floats,
    row_bounds: Ints,
    v: Floats,
    col_bounds: Ints,
    blocks: Bools,
    rows: tuple[Floats, Ints],
    cols: tuple[Floats, Ints],
) -> None:
    # A score is kept only above its row's or its column's floor: the k-th best so far.
    row_floor = np.full(len(u), NOTHING if rows[0].shape[1] else -NOTHING, dtype=np.float32)
    col_floor = np.full(len(v), NOTHING if cols[0].shape[1] else -NOTHING, dtype=np.float32)
    buffer = np.empty(_TILE * _TILE, dtype=np.float32)
    for a in range(blocks.shape[0]):
        height = _even_part(row_bounds[a + 1] - row_bounds[a])
        for b in range(blocks.shape[1]):
            if not blocks[a, b]:
                continue
            width = _even_part(col_bounds[b + 1] - col_bounds[b])
            for j in range(col_bounds[b], col_bounds[b + 1], width):
                right = v[j : min(j + width, col_bounds[b + 1])]
                for i in range(row_bounds[a], row_bounds[a + 1], height):
                    left = u[i : min(i + height, row_bounds[a + 1])]
                    tile = buffer[: len(left) * len(right)].reshape(len(left), len(right))
                    np.dot(left, right.T, tile)
                    _keep_best(tile, i, j, row_floor, col_floor, rows, cols)


@njit(inline="always")
def _even_part(length: int) -> int:
    return max(1, -(-length // max(1, -(-length // _TILE))))


@njit(cache=True, nogil=True, fastmath=True)
def _keep_best(
    tile: Floats,
    first_row: int,
    first_col: int,
    row_floor: Floats,
    col_floor: Floats,
    rows: tuple[Floats, Ints],
    cols: tuple[Floats, Ints],
) -> None:
    """Flag a row's few hits with vector instructions, then visit them eight flags at a time."""
    width = tile.shape[1]
    floors = col_floor[first_col : first_col + width]
    flags = np.zeros(_TILE, dtype=np.uint8)
    words = flags.view(np.uint64)
    row_scores, row_partners = rows
    col_scores, col_partners = cols
    for r in range(tile.shape[0]):
        i = first_row + r
        floor = row_floor[i]
        for c in range(width):
            flags[c] = (tile[r, c] > floor) | (tile[r, c] > floors[c])
        for word in range((width + 7) // 8):
            if words[word] == 0:
                continue
            for c in range(8 * word, 8 * word + 8):
                if flags[c] == 0:
                    continue
                score, j = tile[r, c], first_col + c
                if score > floor:
                    floor = _insert(row_scores, row_partners, i, score, j)
                if score > floors[c]:
                    floors[c] = _insert(col_scores, col_partners, j, score, i)
        row_floor[i] = floor


@njit(inline="always")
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
