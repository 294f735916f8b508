"""Numbers in text files, whose point or comma may mark decimals or group thousands."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from tpdate_dist.interface.errors import InputError
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.readers.text.delimited import Delimited, Row

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none"}
_SPACES = " '’\u00a0\u202f"
_NUMERAL = re.compile(rf"[-+−]?(\d[\d.,{_SPACES}]*|[.,]\d+)([eE][-+]?\d+)?|[-+]?inf", re.I)
_GROUPED = {
    mark: re.compile(rf"[-+−]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:(?![{mark}])[.,]\d+)?")
    for mark in (".", ",", _SPACES)
}
_OTHER = {".": ",", ",": "."}


def is_numeral(text: str) -> bool:
    return bool(_NUMERAL.fullmatch(text))


@dataclass(frozen=True)
class Numerals:
    """Reads the numbers of the file `name`, whose decimal mark is `decimal`."""

    name: str
    decimal: str

    def read(self, row: Row) -> Floats:
        """The row's fields as float64, with NaN for a missing value."""
        text = "\t".join(row.fields)
        if text and _OTHER[self.decimal] not in text:
            with suppress(ValueError):  # NumPy's parser is the fast way, for plain numbers only
                plain = np.loadtxt([text.replace(",", ".")], delimiter="\t", comments=None, ndmin=1)
                if plain.shape == (len(row.fields),):
                    return plain
        return np.array([self._number(field, row.line) for field in row.fields])

    def _number(self, field: str, line: int) -> float:
        if field.casefold() in MISSING:
            return np.nan
        text = field
        for marks in (_OTHER[self.decimal], _SPACES):
            if _GROUPED[marks].fullmatch(text):
                text = re.sub(f"[{marks}]", "", text)
        try:
            if _OTHER[self.decimal] not in text and is_numeral(text):
                return float(text.replace(",", ".").replace("−", "-"))
        except ValueError:
            pass
        raise InputError(
            f"{self.name}, line {line}: {field!r} is not a number with the decimal mark "
            f"{self.decimal!r}. Keep only plain numbers in a column of numbers."
        )


def read_numbers(file: Delimited, rows: Sequence[Row]) -> Floats:
    """The fields of some `rows` of the file, as an array (rows, fields)."""
    return np.array(list(map(find_numerals(file, rows).read, rows)))


def find_numerals(file: Delimited, rows: Iterable[Row]) -> Numerals:
    """Find the decimal mark from the first value that can be read only one way."""
    doubtful: tuple[int, str] | None = None
    name, marked, whole = file.name, 0, 0
    for line, fields in rows:
        text = "".join(fields)
        if "." not in text and "," not in text:
            whole += len(fields) - fields.count("0")
            continue
        for field in fields:
            marks = re.findall("[.,]", field) if is_numeral(field) else []
            if not marks:
                whole += field != "0"
            elif not _GROUPED[marks[-1]].fullmatch(field):
                return Numerals(name, marks[-1])
            elif len(marks) > 1:
                return Numerals(name, _OTHER[marks[-1]])
            else:
                marked += 1
                doubtful = doubtful or (line, field)
    if doubtful is None:
        return Numerals(name, ".")
    # Every value with a mark is like 1.234 or 1,234. Custom pairs semicolons with decimal commas,
    # and a point in most values is hardly a thousands separator.
    line, field = doubtful
    mark = "." if "." in field else ","
    if mark == ("," if file.delimiter == ";" else ".") or (mark == "." and marked > whole):
        return Numerals(name, mark)
    raise InputError(
        f"{name}, line {line}: {field!r} may have a decimal mark or a thousands separator, and no "
        "other value settles it. Save the file without thousands separators, and with commas "
        "between values and decimal points."
    )


def mostly_numerals(fields: Sequence[str]) -> bool:
    """Whether these are values rather than names."""
    given = [field for field in fields if field.casefold() not in MISSING]
    return 2 * sum(map(is_numeral, given)) > len(given)
