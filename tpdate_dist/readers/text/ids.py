"""Joining counts to coordinates by the columns whose values the two files share.

Throughout, `ours` are columns of the counts in the file `name`, and `theirs` are columns of the
file `coordinates`.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import pandas as pd

from tpdate_dist.interface.errors import InputError, warn
from tpdate_dist.interface.wording import counted, listing, note
from tpdate_dist.numerics.arrays import Ints
from tpdate_dist.readers.text.columns import ENOUGH_ROWS, Column

# An id has at most three parts, such as slide, field of view and cell.
_MOST_PARTS = 3
# Its parts are sought among this many pairs of columns.
_LIKELIEST = 8

Pair = tuple[Column, Column]  # of the counts, and of the coordinates


@dataclass(frozen=True)
class Join:
    """The matched `pairs` of columns, if any, and each cell's row of coordinates or -1."""

    pairs: Sequence[Pair]
    rows: Ints

    @property
    def matched(self) -> int:
        return int(np.sum(self.rows >= 0))


def joint(columns: Sequence[Column]) -> list[str]:
    """The ids that the columns make together."""
    return list(map("_".join, zip(*(column.texts for column in columns), strict=True)))


def paired(ours: Sequence[Column], theirs: Sequence[Column]) -> list[Pair]:
    """The columns that may hold the same ids, the likeliest first."""
    pairs = [pair for pair in product(ours, theirs) if _alike(*pair)]
    return sorted(pairs, key=lambda p: (_counting([p]), not p[0].like_ids, not _same_heading(*p)))


def join(
    ours: Sequence[Column], theirs: Sequence[Column], cells: int, name: str, coordinates: str
) -> Join:
    """Join by ids if both files have them, and row for row only if no ids contradict that."""
    pairs, rows = paired(ours, theirs), len(theirs[0].texts)
    # Row numbers from 0 beside row numbers from 1 would join every cell to its neighbour.
    pairs = [
        p
        for p in pairs
        if not (cells == rows and _both_count(*p) and p[0].distinct != p[1].distinct)
    ]
    found = _best(pairs, name, coordinates)
    # A join is by ids unless all its columns merely count rows.
    if found and _counting(found.pairs) < 2 * len(found.pairs):
        if _counting(found.pairs):
            used = {column for pair in found.pairs for column in pair if not column.row_numbers}
            own, other = ([c for c in columns if c not in used] for columns in (ours, theirs))
            _check_no_ids(own, other, name, coordinates)
        return found

    # Any ids that both files still share have repeats, so they must come in the same order.
    repeated = [
        (a, b)
        for a, b in pairs
        if not _counting([(a, b)])
        and (_both_ids(a, b) or (_same_heading(a, b) and sorted(a.values) == sorted(b.values)))
    ]
    ids = [
        ["_".join(row) for row in zip(*(p[n].values for p in repeated), strict=True)]
        for n in (0, 1)
    ]
    if repeated and ids[0] != ids[1]:
        shared = " and ".join(b.title for _, b in repeated)
        _refuse_repeats(ids[1], coordinates, f" under {shared}, which is all that both files share")
        _refuse_repeats(ids[0], name)
    if ids[0] != ids[1] or 2 * len(set(ids[0])) <= cells:
        _check_no_ids(ours, theirs, name, coordinates, counting=not found)
    if cells != rows:
        raise InputError(
            f"{name} has {cells:,} cells, but {coordinates} has {rows:,} rows and no ids "
            "to join by. One may be truncated. Give one row for each cell, in the same order."
        )
    _tell_of_row_order(() if repeated else ours, () if repeated else theirs, name, coordinates)
    return Join(repeated or (found.pairs if found else ()), np.arange(cells))


def check_rows(cells: Sequence[str], rows: Ints, known: int, name: str, coordinates: str) -> None:
    """Refuse cells that have no row among the `known` coordinates."""
    if absent := [cells[n] for n in np.flatnonzero(rows < 0).tolist()]:
        raise InputError(
            f"{coordinates} has no row for {counted(len(absent), 'cell')} of {name} "
            f"({listing(absent, 3)}). Add their coordinates, or remove them from the counts."
        )
    if len(rows) < known:
        note(f"{name} has counts for {len(rows):,} of {known:,} rows in {coordinates}.")


def _tell_of_row_order(
    ours: Sequence[Column], theirs: Sequence[Column], name: str, coordinates: str
) -> None:
    text = f"{name} is joined to {coordinates} row for row."
    for columns, file, other in ((ours, name, coordinates), (theirs, coordinates, name)):
        for column in columns:
            if column.like_ids and column.shuffled_row_numbers:
                warn(
                    f"{text} But {column.title} of {file} numbers the rows in another order. "
                    f"If those are the rows of {other}, add that column there."
                )
                return
    note(text)


def _same_heading(a: Column, b: Column) -> bool:
    return bool(a.key) and a.key == b.key


def _both_ids(a: Column, b: Column) -> bool:
    """Under different headings, most values must be shared. fov and cell_ID share only a few."""
    most = 2 * len(a.distinct & b.distinct) > max(len(a.distinct), len(b.distinct))
    return a.like_ids and b.like_ids and (_same_heading(a, b) or most)


def _both_count(a: Column, b: Column) -> bool:
    return a.row_numbers and b.row_numbers and (a.counting or b.counting)


def _at_odds(a: Column, b: Column) -> bool:
    """Whether the files give the cells other ids under one heading."""
    ids = any(c.unique and not c.counting and (c.like_ids or (a.whole and b.whole)) for c in (a, b))
    return _same_heading(a, b) and ids and len(a.key) > 1 and not _alike(a, b)


def _counting(pairs: Sequence[Pair]) -> int:
    """How many of these columns only number the rows."""
    return sum(column.counting for pair in pairs for column in pair)


def _alike(a: Column, b: Column) -> bool:
    """Whether two columns share enough values to be the same ids."""
    named = _same_heading(a, b)
    kinds = (a.text and b.text) or all(c.whole or c.like_ids or c.unique for c in (a, b))
    if not (named or kinds):
        return False
    shared, sizes = len(a.distinct & b.distinct), (len(a.distinct), len(b.distinct))
    if 2 * shared <= min(sizes):
        return False
    leading = b.heading is None and b.number == 0 and b.unique
    if named or (a.like_ids and (b.like_ids or leading)):
        return True
    # With neither headings nor looks to go by, one column must have all the other's values.
    enough = len(a.texts) >= ENOUGH_ROWS or a.text or (a.number == 0 and not b.row_numbers)
    return enough and shared == (min(sizes) if a.unique and b.unique else max(sizes))


def _best(pairs: Sequence[Pair], name: str, coordinates: str) -> Join | None:
    """The join by the fewest columns that tell the cells apart. Row numbers are the last resort."""
    joins = [found for pair in pairs if (found := _joined([pair]))]
    parts = [pair for pair in pairs if not (pair[0].unique and pair[1].unique)][:_LIKELIEST]
    for size in range(2, _MOST_PARTS + 1):
        if all(_counting(found.pairs) for found in joins):
            keys = [
                k for k in combinations(parts, size) if len({c for p in k for c in p}) == 2 * size
            ]
            joins += [found for key in keys if not _counting(key) and (found := _joined(key))]
    if not joins:
        return None

    def rank(found: Join) -> tuple[int, ...]:
        counting, renamed = _counting(found.pairs), sum(not _same_heading(*p) for p in found.pairs)
        return counting > 0, counting > 0 and found.matched < len(found.rows), counting, renamed

    best = min(joins, key=lambda found: (rank(found), -found.matched))
    for other in joins:
        differ = (other.rows != best.rows) & (other.rows >= 0) & (best.rows >= 0)
        if rank(other) == rank(best) and differ.any():
            one, two = (
                " and ".join(f"{a.title} with {b.title}" for a, b in j.pairs) for j in (best, other)
            )
            raise InputError(
                f"{name} and {coordinates} can be joined in two ways that disagree: {one}, or "
                f"{two}. Keep only the cells' ids, under the same heading in both files."
            )
    return best


def _joined(pairs: Sequence[Pair]) -> Join | None:
    """The join by these columns, if they are unique in each file and match most rows of one."""
    ours, theirs = (
        pd.MultiIndex.from_arrays([pair[side].values for pair in pairs]) for side in (0, 1)
    )
    if not (ours.is_unique and theirs.is_unique):
        return None
    found = Join(pairs, theirs.get_indexer(ours))
    return found if 2 * found.matched > min(len(ours), len(theirs)) else None


def _refuse_repeats(ids: Sequence[str], file: str, where: str = "") -> None:
    index = pd.Index(ids)
    if len(repeated := index[index.duplicated()].unique()):
        raise InputError(
            f"{file} repeats {counted(len(repeated), 'id')} ({listing(repeated, 3)}){where}, "
            "so the files cannot be joined. Make the ids unique, or order both files alike."
        )


def _check_no_ids(
    ours: Sequence[Column],
    theirs: Sequence[Column],
    name: str,
    coordinates: str,
    counting: bool = False,
) -> None:
    """Refuse two files that both have ids, since those did not match.

    With `counting`, row numbers in the counts are taken for ids too.
    """
    other = [c for c in theirs if c.like_ids and not c.counting]
    counting = counting and any(c.text or c.named_as_ids for c in other)
    own = [c for c in ours if c.like_ids and (counting or not c.counting)]
    if namesakes := [p for p in product(ours, theirs) if _at_odds(*p)]:
        own, other = [namesakes[0][0]], [namesakes[0][1]]
    cells, ids = joint(own), joint(other)
    if not namesakes and any(2 * len(set(side)) <= len(side) for side in (cells, ids)):
        return
    if len(own) == len(other) == 1 and _both_count(own[0], other[0]):
        return
    numbers = [list(map(int, re.findall(r"\d{1,18}", cell))) for cell in cells]
    if len(other) == 1 and other[0].row_numbers and own[0].text and numbers == sorted(numbers):
        warn(
            f"{other[0].title} of {coordinates} counts its rows, and has none of the ids in {name} "
            f"({listing(cells, 3)}). The files are joined row for row: check their order."
        )
        return
    raise InputError(
        f"The ids in {coordinates} ({listing(ids, 3)}, under {', '.join(c.title for c in other)}) "
        f"are not those in {name} ({listing(cells, 3)}, under {', '.join(c.title for c in own)}). "
        "Give the matching file, or remove its ids to join row for row."
    )
