"""A vendor's table of text, which may have a billion rows, read a block at a time.

Arrow reads the file for as long as it is as the instrument writes it. From the first block that is
not, the slower reader of users' own tables goes on, and names the line of any fault.
"""

from collections.abc import Collection, Generator, Iterator, Sequence
from contextlib import closing, suppress
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute, csv

from tpdate_dist.interface.errors import InputError
from tpdate_dist.interface.wording import listing
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.readers.files import open_bytes
from tpdate_dist.readers.text.delimited import Delimited, Row
from tpdate_dist.readers.text.numerals import MISSING, find_numerals, is_numeral, read_numbers

BLOCK_BYTES = 1 << 24
_SLOW_BLOCK_FIELDS = 1 << 20
_MOST_ROWS_ABOVE_HEADER = 50

Block = tuple[pa.Table, Floats]


class LongText:
    """The table whose header is the first row with the `required` names. `above` has the titles."""

    def __init__(self, name: str, required: Collection[str]) -> None:
        self.name = name
        self._file = Delimited(name)
        with closing(self._file.rows()) as rows:
            self.above, self._header = self._find_header(rows, required)
        names = self._header.fields
        self.columns = names[: max(n for n, name in enumerate(names) if name) + 1]

    def _find_header(self, rows: Iterator[Row], required: Collection[str]) -> tuple[list[str], Row]:
        above: list[Row] = []
        for row in islice(rows, _MOST_ROWS_ABOVE_HEADER):
            titled = sum(map(bool, row.fields)) < 2 or row.fields[0].startswith("#")
            if not titled and set(required) <= set(row.fields):
                return [own.fields[0] for own in above], row
            above.append(row)
        first = next((row.fields for row in above if not row.fields[0].startswith("#")), [])
        raise InputError(
            f"{self.name} has no header with {listing(required)}. Its first row: "
            f"{listing(first, 8)}. Give the file as the instrument wrote it."
        )

    def worded(self) -> list[int]:
        """The columns that have only words in the first rows."""
        rows = [row.fields for row in self._file.sample if row.line > self._header.line]
        given = (
            [text for text in column if text.casefold() not in MISSING]
            for column in islice(zip(*rows, strict=False), len(self.columns))
        )
        return [n for n, texts in enumerate(given) if texts and not any(map(is_numeral, texts))]

    def blocks(self, texts: Sequence[int], numbers: Sequence[int]) -> Iterator[Block]:
        """The columns `texts` as a table of text, with the columns `numbers` as an array."""
        done = yield from self._quickly(texts, numbers)
        if done is not None:
            yield from self._carefully(done, texts, numbers)

    def frame(self, ids: Collection[str], numbers: Sequence[str]) -> pd.DataFrame:
        """The whole table. `ids` stay text, and the other columns are numbers where they can be."""
        places = [self.columns.index(name) for name in numbers]
        others = [n for n in range(len(self.columns)) if n not in places]
        blocks = list(self.blocks(others, places))
        if not blocks:
            raise no_rows(self.name)
        texts = pa.concat_tables(block[0] for block in blocks)
        columns = dict(zip(places, np.concatenate([block[1] for block in blocks]).T, strict=True))
        for n, column in zip(others, texts.columns, strict=True):
            columns[n] = (
                column if self.columns[n] in ids else _typed(column, self._file)
            ).to_pandas()
        return pd.DataFrame(dict(sorted(columns.items()))).set_axis(self.columns, axis=1)

    def _quickly(
        self, texts: Sequence[int], numbers: Sequence[int]
    ) -> Generator[Block, None, int | None]:
        """Read with Arrow. Return None at the end of the file, or else the last line read."""
        delimiter, line = self._file.delimiter, self._header.line
        # Beside tabs and semicolons, the point of 1.234 may be a thousands separator.
        number = pa.float64() if delimiter == "," else pa.int64()
        types = {str(n): pa.string() for n in texts} | {str(n): number for n in numbers}
        names = list(map(str, range(len(self.columns))))
        parse = csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False)
        convert = csv.ConvertOptions(column_types=types, include_columns=[*types], null_values=[])
        with open_bytes(self.name) as file:
            header = [file.readline(BLOCK_BYTES) for _ in range(line)][-1].decode(errors="replace")
            if header.strip("\ufeff\r\n").replace('"', "").split(delimiter) != self.columns:
                return line
            while text := file.read(BLOCK_BYTES) + file.readline(BLOCK_BYTES):
                read = csv.ReadOptions(use_threads=False, block_size=len(text), column_names=names)
                try:
                    table = csv.read_csv(pa.BufferReader(text), read, parse, convert)
                except pa.ArrowInvalid:
                    return line
                line += table.num_rows
                own = [compute.utf8_trim_whitespace(table[str(n)]) for n in texts]
                values = np.array([table[str(n)].to_numpy() for n in numbers], np.float64).T
                yield pa.table(own, list(map(str, texts))), values
        return None

    def _carefully(
        self, done: int, texts: Sequence[int], numbers: Sequence[int]
    ) -> Iterator[Block]:
        width = len(self.columns)
        with closing(self._file.rows()) as every:
            rest = (row for row in every if row.line > done)
            while rows := list(islice(rest, _SLOW_BLOCK_FIELDS // width + 1)):
                for line, fields in rows:
                    if len(fields) < width or any(fields[width:]):
                        raise InputError(
                            f"{self.name}, line {line} has {len(fields):,} values for {width:,} "
                            "columns. The file may be truncated. Copy it again."
                        )
                values = [Row(line, [fields[n] for n in numbers]) for line, fields in rows]
                own = [[row.fields[n] for row in rows] for n in texts]
                yield pa.table(own, list(map(str, texts))), read_numbers(self._file, values)


def no_rows(name: str) -> InputError:
    return InputError(f"{name} has no rows of cells. The file may be truncated. Copy it again.")


def _typed(column: pa.ChunkedArray, file: Delimited) -> pa.ChunkedArray | pa.Array:
    """A column of text as whole numbers or as fractions, if all its values are such."""
    column = compute.if_else(compute.is_in(column, pa.array(["", "NA"])), None, column)
    # A long id would lose digits as a float.
    if compute.any(compute.match_substring_regex(column, r"^\d{19,}$")).as_py():
        return column
    for kind in (pa.int64(), pa.float64()):
        with suppress(pa.ArrowInvalid):
            return column.cast(kind)
    # A spreadsheet may have saved the numbers with decimal commas or thousands separators.
    if is_numeral(column.drop_null()[0].as_py()):
        row = Row(0, column.fill_null("").to_pylist())
        with suppress(InputError):
            return pa.array(find_numerals(file, [*file.sample, row]).read(row))
    return column
