"""Delimited text as people, R, pandas and spreadsheets save it, split into rows of fields."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from itertools import islice
from typing import NamedTuple

from tpdate_dist.interface.errors import InputError, warn
from tpdate_dist.readers.files import open_bytes

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
# They are tried in this order, since a file with tabs or semicolons may have decimal commas too.
_DELIMITERS = "\t;,| "
# The layout is found from the first 60 lines. Very long lines cut that short, but not below 8.
_SAMPLE_LINES, _FEWEST_LINES, _SAMPLE_CHARACTERS = 60, 8, 10_000_000
# A genome has 60,000 genes. Cells in columns may be more, and a value takes up to 25 characters.
MOST_COLUMNS = 1_000_000
LONGEST_LINE = 25 * MOST_COLUMNS
_EXCEL_HINT = re.compile(r'"?sep=.?"?\s*$')


class Row(NamedTuple):
    line: int
    fields: list[str]


class Delimited:
    """A text file, gzipped or not, whose encoding and delimiter are found from its content.

    A `listing`, such as one of barcodes, may have a single column and spaces within its values.
    """

    def __init__(self, name: str, *, listing: bool = False) -> None:
        self.name, self._listing = name, listing
        self._encoding = self._marked_encoding() or "latin-1"
        # This refuses overlong lines before the whole file is read to find its encoding.
        lines = self._first_lines()
        if self._encoding == "latin-1":
            self._encoding = self._unmarked_encoding()
            lines = self._first_lines()
        self.delimiter, self._sampled = self._find_delimiter(lines), len(lines)

    @cached_property
    def sample(self) -> list[Row]:
        """The first rows."""
        with closing(self.rows()) as rows:
            return list(islice(rows, self._sampled))

    def rows(self) -> Generator[Row, None, None]:
        """The rows that are not blank, each field without the space around it."""
        with self._lines() as lines:
            yield from _split(lines, self.delimiter)

    @contextmanager
    def _lines(self) -> Iterator[Iterator[str]]:
        with open_bytes(self.name) as content, io.TextIOWrapper(content, self._encoding) as text:
            read = iter(lambda: text.readline(LONGEST_LINE + 1), "")
            lines = (_tidy(self._within_limits(line, n)) for n, line in enumerate(read, start=1))
            yield ("\n" if _EXCEL_HINT.match(line) else line for line in lines)

    def _within_limits(self, line: str, number: int) -> str:
        if len(line) < MOST_COLUMNS:
            return line
        marks = (
            max(map(line.count, _DELIMITERS.strip(" "))) or len(line.split(None, MOST_COLUMNS)) - 1
        )
        if marks < MOST_COLUMNS and len(line) <= LONGEST_LINE:
            return line
        limit = (
            f"{LONGEST_LINE:,} characters" if marks < MOST_COLUMNS else f"{MOST_COLUMNS:,} columns"
        )
        raise InputError(
            f"{self.name}, line {number} has more than {limit}, which is the limit. "
            "Give one line for each cell, or save the data as h5ad."
        )

    def _first_lines(self) -> list[str]:
        first, size = list[str](), 0
        with self._lines() as lines:
            for line in islice(filter(str.strip, lines), _SAMPLE_LINES):
                first.append(line)
                size += len(line)
                if size > _SAMPLE_CHARACTERS and len(first) >= _FEWEST_LINES:
                    break
        return first

    def _marked_encoding(self) -> str | None:
        """The encoding, if a byte-order mark or the zero bytes of UTF-16 give it away."""
        with open_bytes(self.name) as content:
            block = content.read(1 << 20)
            for encoding, marks in _MARKS.items():
                if block.startswith(marks):
                    return encoding
            even, odd = block[0::2].count(0), block[1::2].count(0)
            if max(even, odd) > len(block) / 4 and min(even, odd) < len(block) / 100:
                return "utf-16-be" if even > odd else "utf-16-le"
            if even or odd:
                raise InputError(
                    f"{self.name} is not text, h5ad or zarr. It may be damaged. "
                    "Save it again as h5ad, or as CSV with a coordinates file."
                )
        return None

    def _unmarked_encoding(self) -> str:
        with open_bytes(self.name) as content:
            decoder = codecs.getincrementaldecoder("utf-8")()
            try:
                while block := content.read(1 << 20):
                    decoder.decode(block)
                decoder.decode(b"", final=True)
            except UnicodeDecodeError:
                warn(
                    f"{self.name} is not UTF-8, and is read as Windows-1252. "
                    "If names come out wrong, save it as UTF-8."
                )
                return "cp1252"
        return "utf-8"

    def _find_delimiter(self, sample: list[str]) -> str:
        """The first delimiter that splits the sample's later lines, which are below any title."""
        for delimiter in _DELIMITERS.strip(" ") if self._listing else _DELIMITERS:
            try:
                rows = list(_split(sample, delimiter))
            except csv.Error:  # under the wrong delimiter, a wide line is one overlong field
                continue
            widths = Counter(len(row.fields) for row in rows[len(rows) // 2 :])
            if widths and widths.most_common(1)[0][0] > 1:
                return delimiter
        if self._listing:
            return "\t"
        raise InputError(
            f"{self.name} is empty or has no columns. "
            "Give a table with commas, semicolons or tabs between the values."
        )


def _tidy(line: str) -> str:
    """One spelling for names that look the same, so that two files join on them."""
    return unicodedata.normalize("NFC", line.lstrip("\ufeff").rstrip("\x1a").replace("\xa0", " "))


def _split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        if any(fields := list(map(str.strip, row))):
            yield Row(reader.line_num, fields)
