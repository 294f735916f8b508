"""A column of a text file, and what its values and heading say of whether it holds ids."""

import re
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from itertools import pairwise

import pandas as pd

from tpdate_dist.readers.text.numerals import MISSING, mostly_numerals

# Headings of the rows' own numbers, as pandas and R write them.
_COUNTING = {"", "index", "unnamed0", "level0", "row"}
_ID_HEADING = re.compile(
    r"(cell|spot|barcode|fov|entity|object|nucleus|sample|slide)s?(id|label|index|name|number)?"
    r"|id|index|name|unnamed0|level0"
)
_WHOLE = re.compile(r"-?\d+(\.0*)?|-?\d(\.\d+)?[eE]\+?\d{1,2}")
# In fewer rows, a gene or a coordinate can have all the marks of an id by chance.
ENOUGH_ROWS = 10
# Whole numbers are ids if chance would make them repeat this many times as often as they do.
_FEWER_REPEATS = 10
# No count and no coordinate is this large.
_LARGEST_MEASURE = 10**9


def folded(heading: str) -> str:
    """A heading without case or separators, so that cell_ID, Cell ID and cell.id are equal."""
    return re.sub(r"[\W_]", "", heading.casefold())


def names_ids(heading: str) -> bool:
    return bool(_ID_HEADING.fullmatch(folded(heading)))


def despite_r(name: str) -> str:
    """One spelling for a name and what R makes of it: AC.1 of AC-1, and X10x13 of 10x13."""
    return re.sub(r"\W", ".", re.sub(r"^X(?=\d)", "", name))


@dataclass(frozen=True, eq=False)
class Column:
    """Column `number` of a file. Its `heading` is None if the file has no header.

    It is `out_of_place` if it stands first or last in a table where a column of distinct whole
    numbers would be unlike all the others.
    """

    number: int
    heading: str | None
    texts: list[str]
    out_of_place: bool = False

    @property
    def title(self) -> str:
        return repr(self.heading) if self.heading else f"column {self.number + 1}"

    @cached_property
    def key(self) -> str:
        return folded(self.heading or "")

    @cached_property
    def text(self) -> bool:
        """Whether it holds words rather than numbers."""
        given = [text for text in self.texts if text.casefold() not in MISSING][:1000]
        return bool(given) and not mostly_numerals(given)

    @cached_property
    def values(self) -> pd.Index:
        """The texts as they are compared: 007, 7 and 7.0 are equal, unless the column has two."""
        spell = despite_r if self.text else _plain_number
        plain = {text: spell(text) for text in set(self.texts)}
        merged = len(set(plain.values())) < len(plain)
        return pd.Index(self.texts if merged else [plain[t] for t in self.texts], dtype=object)

    @cached_property
    def distinct(self) -> set[str]:
        return set(self.values)

    @property
    def unique(self) -> bool:
        return len(self.distinct) == len(self.texts)

    @property
    def mostly_unique(self) -> bool:
        return 2 * len(self.distinct) > len(self.texts)

    @cached_property
    def whole(self) -> bool:
        return all(value.removeprefix("-").isdecimal() for value in self.distinct)

    @cached_property
    def row_numbers(self) -> bool:
        """Whether it counts the rows in order, from 0 or 1."""
        start = int(self.values[0] == "1")
        return all(value == str(number) for number, value in enumerate(self.values, start))

    @property
    def shuffled_row_numbers(self) -> bool:
        """Whether it has the rows' numbers, from 0 or 1, in another order."""
        if not (self.whole and self.unique) or self.row_numbers:
            return False
        numbers = list(map(int, self.distinct))
        return min(numbers) in (0, 1) and max(numbers) - min(numbers) < len(numbers)

    @property
    def numbers_groups(self) -> bool:
        """Whether it runs 1, 1, ..., 2, 2, ... as fields of view and batches do."""
        if not self.whole or self.values[0] != "1" or len(self.distinct) < 2:
            return False
        steps = {b - a for a, b in pairwise(map(int, self.values))}
        return steps == {0, 1} and len(self.texts) >= ENOUGH_ROWS * len(self.distinct)

    @property
    def counting(self) -> bool:
        """Whether it only numbers the rows, and so says nothing of which cell a row is."""
        return (self.key in _COUNTING or self.heading == "X") and self.row_numbers

    @cached_property
    def named_as_ids(self) -> bool:
        leading = self.number == 0 and self.heading is not None
        return names_ids(self.key) or (leading and self.key in ("", "gene", "geneid", "genes"))

    @cached_property
    def like_ids(self) -> bool:
        """Whether it looks like ids, or a part of them, even with no other file to go by."""
        rows = len(self.texts)
        if self.text:
            return self.mostly_unique or self.named_as_ids
        repeats = rows - len(self.distinct)
        if self.named_as_ids or not self.whole or not self.mostly_unique:
            return self.named_as_ids
        numbers = sorted(map(int, self.distinct))
        large = min(map(abs, numbers)) >= _LARGEST_MEASURE
        if large or (self.number == 0 and self.row_numbers and rows > 2):
            return True
        if self.key in ("x", "y", "z"):
            return False
        if not repeats and self.out_of_place and numbers[0] > 0:
            return True
        even = not repeats and len({b - a for a, b in pairwise(numbers)}) == 1
        # The birthday problem: n draws from a range R repeat about n² / 2R times.
        expected = rows**2 / (2 * (numbers[-1] - numbers[0] + 1))
        return rows >= ENOUGH_ROWS and (even or expected >= _FEWER_REPEATS * (repeats + 1))


def _plain_number(text: str) -> str:
    return str(int(Decimal(text))) if _WHOLE.fullmatch(text) else text
