"""Delimited text as people, R, pandas and spreadsheets save it, split into rows of fields."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from itertools import islice
from typing import IO, Any, NamedTuple

from tpdate_dist.interface.errors import InputError, warn
from tpdate_dist.store import storage

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
# Commas come after those that leave room for a decimal comma; spaces are the last resort.
_DELIMITERS = "\t;,| "
# The layout is found from so many lines, or from as few as 8 that hold so many characters.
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

    A `listing` may have only one column, and spaces do not part its values.
    """

    def __init__(self, url: str, name: str, *, listing: bool = False) -> None:
        self.url, self.name, self._listing = url, name, listing
        self._encoding = self._marked_encoding() or "latin-1"
        lines = self._first_lines()  # what is past a limit is refused before the rest is read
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
    def _bytes(self) -> Iterator[IO[bytes] | Any]:
        fs, path = storage.filesystem(self.url)
        with fs.open(path, "rb") as file:
            zipped = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            with gzip.GzipFile(fileobj=file) if zipped else file as content:
                yield content

    @contextmanager
    def _lines(self) -> Iterator[Iterator[str]]:
        with self._bytes() as content, io.TextIOWrapper(content, self._encoding) as text:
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
        with self._bytes() as content:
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
        with self._bytes() as content:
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
        """The first that cuts the last lines alike. Titles stand above them and may hold any."""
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
