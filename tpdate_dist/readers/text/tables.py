"""The two tables that text files hold: counts, and coordinates."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from tpdate_dist.interface.errors import InputError
from tpdate_dist.readers.text.columns import Column
from tpdate_dist.readers.text.delimited import Delimited, Row
from tpdate_dist.readers.text.numerals import (
    MISSING,
    Numerals,
    find_numerals,
    is_numeral,
    mostly_numerals,
    read_numbers,
)

# In this many rows, a gene's counts repeat. A column that does not repeat then stands out.
_ROWS_TO_REPEAT = 100
# No gene and no axis has a range this many times as wide as that of every other.
_DWARFING = 100
_FRACTION = re.compile(r"[-+]?\d*[.,]\d*[1-9]\d*")


@dataclass(frozen=True)
class Counts:
    """A large table, mostly of numbers, of which only the `first` rows have been read."""

    file: Delimited
    header: list[str]
    first: list[Row]

    def columns(self, numbers: Sequence[int]) -> list[Column]:
        """Read a few columns whole, as text."""
        rows = [row.fields for row in self._rows(numbers)]
        texts = zip(numbers, zip(*rows, strict=True), strict=True)
        sample = list(zip(*(row.fields[: len(self.header)] for row in self.first), strict=True))
        repeating = 2 * np.median([len(set(column)) for column in sample]) < len(self.first)
        odd = repeating and len(rows) >= _ROWS_TO_REPEAT
        ends = [n for n in (0, len(sample) - 1) if odd or _dwarfs(sample, n)]
        return [Column(n, self.header[n], list(column), n in ends) for n, column in texts]

    def matrix(self, numbers: Sequence[int]) -> sparse.csr_array:
        """Read these columns as numbers, into a matrix (rows, columns)."""
        file, data, indices = self.file, [], []
        numerals, settled = Numerals(file.name, "."), False
        for row in self._rows(numbers):
            # Finding the decimal mark may take another pass, so it waits until a mark turns up.
            if not settled and ("." in (text := "".join(row.fields)) or "," in text):
                numerals, settled = find_numerals(file, self._rows(numbers)), True
            values = numerals.read(row)
            indices.append(np.flatnonzero(values).astype(np.int32))
            with np.errstate(over="ignore"):  # what overflows is refused later, as infinite
                data.append(values[indices[-1]].astype(np.float32))
        pointers = np.cumsum([0, *map(len, data)])
        parts = (np.concatenate(data), np.concatenate(indices), pointers)
        return sparse.csr_array(sparse.csr_matrix(parts, shape=(len(data), len(numbers))))

    def _rows(self, numbers: Sequence[int]) -> Iterator[Row]:
        for line, fields in _body(self.file, self.first[0].line, len(self.header)):
            yield Row(line, [fields[n] for n in numbers])


@dataclass(frozen=True)
class Fields:
    """A small table as text. Its index is the line number; without a header, columns count up."""

    file: Delimited
    texts: pd.DataFrame
    named: bool

    def columns(self) -> list[Column]:
        sample = self.texts.iloc[:_ROWS_TO_REPEAT].to_numpy().T.tolist()
        fractions = sum(any(map(_FRACTION.fullmatch, column)) for column in sample)
        odd = fractions >= 2 and len(self.texts) >= _ROWS_TO_REPEAT
        ends = [n for n in (0, len(sample) - 1) if odd or _dwarfs(sample, n)]
        return [
            Column(n, str(heading) if self.named else None, texts.tolist(), n in ends)
            for n, (heading, texts) in enumerate(self.texts.items())
        ]

    def numbers(self, columns: list[int]) -> np.ndarray:
        part = self.texts.iloc[:, columns]
        return read_numbers(self.file, list(map(Row, part.index, part.to_numpy().tolist())))


def find_counts(file: Delimited) -> Counts:
    """Find the header, below any title."""
    sample, width = _sample(file)
    last = [row.fields for row in sample[len(sample) // 2 :] if len(row.fields) >= width]
    numeric = [n for n in range(1, width) if any(is_numeral(fields[n]) for fields in last)]
    start = next((n for n, row in enumerate(sample) if _holds_counts(row, numeric, width)), None)
    if start is None:
        raise InputError(
            f"{file.name} has no row of numbers among its first {len(sample)}. "
            "Give a header of gene names, then one row of counts for each cell."
        )
    # The first cells may be of a panel that lacks most genes, which are then blank.
    while start > 1 and _holds_counts(sample[start - 1], numeric, width, blanks=True):
        start -= 1
    if start == 0 or _extent(sample[start - 1]) < max(width - 1, 2):
        # With no row of words above, the first row of numbers is the header if its values could be
        # Entrez ids: whole numbers that all differ.
        names = [sample[start].fields[n] for n in numeric]
        if (
            len(set(names)) < len(names)
            or not all(map(str.isdigit, filter(is_numeral, names)))
            or not sample[start + 1 :]
        ):
            raise InputError(
                f"{file.name} has no header above line {sample[start].line}, or one shorter than "
                f"its {width:,} columns. Put one row of gene names above the counts."
            )
        start += 1
    first = [sample[start], *(row for row in sample[start + 1 :] if len(row.fields) >= width)]
    return Counts(file, _header(sample[:start], width), first)


def read_fields(file: Delimited) -> Fields:
    """Read a table of coordinates whole, below its title and its header if it has them."""
    sample, width = _sample(file)
    numeric = [sum(map(is_numeral, row.fields)) >= 2 for row in sample]
    if not any(numeric):
        raise InputError(
            f"{file.name} has no row with two numbers among its first {len(sample)}. "
            "Give one row of 2 or 3 coordinates for each cell."
        )
    start = numeric.index(True)
    while start and _lacks_a_value(sample[start - 1], width):
        start -= 1
    named = start > 0 and _extent(sample[start - 1]) >= max(width - 1, 2)
    rows = list(_body(file, sample[start].line, width))
    header = _header(sample[:start], width) if named else list(map(str, range(width)))
    texts = pd.DataFrame([r.fields for r in rows], [r.line for r in rows], header, dtype=object)
    return Fields(file, texts, named)


def _dwarfs(sample: Sequence[Sequence[str]], number: int) -> bool:
    """Whether a column's numbers range far wider than those of all others."""
    if not all(map(str.isdecimal, sample[number])):
        return False
    own, compared = np.ptp(np.array(sample[number], float)), 0
    for column in (*sample[:number], *sample[number + 1 :]):
        with suppress(ValueError):
            if _DWARFING * np.ptp(np.array(column, float)) >= own:
                return False
            compared += 1
    return compared > 1


def _sample(file: Delimited) -> tuple[list[Row], int]:
    """The first rows and the table's width, without the empty columns that spreadsheets append."""
    sample = file.sample
    usual = Counter(len(row.fields) for row in sample[len(sample) // 2 :]).most_common(1)[0][0]
    return sample, min(usual, max(map(_extent, sample)))


def _extent(row: Row) -> int:
    """The number of fields up to the last that is filled."""
    return next(n for n in range(len(row.fields), 0, -1) if row.fields[n - 1])


def _holds_counts(row: Row, numeric: Sequence[int], width: int, *, blanks: bool = False) -> bool:
    """Whether a row has values in the `numeric` columns.

    Unless `blanks` are allowed, most of them must be filled, which tells the row from a title.
    """
    spelled = [row.fields[n] for n in numeric if n < len(row.fields) and row.fields[n]]
    if blanks:
        return len(row.fields) >= width and len(spelled) > 1 and all(map(is_numeral, spelled))
    undefined = len(spelled) == len(numeric) and {text.casefold() for text in spelled} <= MISSING
    return 2 * len(spelled) > len(numeric) and (undefined or mostly_numerals(spelled))


def _lacks_a_value(row: Row, width: int) -> bool:
    """Whether a row with fewer than two numbers is a cell all the same, not a header or a title."""
    fields = row.fields[:width]
    numbers = any(map(is_numeral, fields))
    marked_missing = any(field.casefold() in ("na", "nan") for field in fields)
    return len(fields) == width and (numbers or marked_missing)


def _header(above: list[Row], width: int) -> list[str]:
    """The names of the columns, from the rows above the values."""
    row = above[-1]
    if above[1:] and _extent(above[-2]) >= max(width - 1, 2) and _holds_units(row):
        row = above[-2]
    # NumPy starts the line with #, and R leaves out the name of the column of ids.
    first, *others = row.fields[: _extent(row)]
    names = others if first == "#" and len(others) == width else [first.lstrip("# "), *others]
    names = names[:width]
    return ["", *names] if len(names) < width and names[0] else names + [""] * (width - len(names))


def _holds_units(row: Row) -> bool:
    """Whether a row repeats itself, as one of units does and one of names does not."""
    filled = list(filter(None, row.fields))
    return len(filled) >= 2 * len(set(filled))


def _body(file: Delimited, first_line: int, width: int) -> Iterator[Row]:
    for row in file.rows():
        if row.line < first_line or (row.fields[0].startswith("#") and _extent(row) < width):
            continue
        if len(row.fields) < width or any(row.fields[width:]):
            raise InputError(
                f"{file.name}, line {row.line} has {len(row.fields):,} values where the others "
                f"have {width:,}. The file may be truncated. Mend or remove that line."
            )
        yield Row(row.line, row.fields[:width])
