"""Reading times and depths from numbers and from labels such as E9.5, 2DPI or Day 10."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from tpdate_dist.interface.errors import InputError, Option, warn
from tpdate_dist.interface.wording import listing

# A comma before exactly three digits may group thousands, so it is not read as a decimal mark.
_LABEL = re.compile(r"(\D*?)([-+]?)(\d*\.\d+|\d+,(?!\d{3}(?!\d))\d+|\d+)(\D*)")
_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")

Unit = tuple[str, str]  # the text before the number, and after it
_NO_UNIT = ("", "")


@dataclass(frozen=True)
class Clock:
    """The time of each label, and how the labels are spelled, to read further ones alike.

    `unit` is None if the user gave each label's time. If the labels are `hyphenated`, the dash in
    "day-3" is a hyphen and not a minus.
    """

    times: Mapping[str, float]
    unit: Unit | None = _NO_UNIT
    hyphenated: bool = False

    def read(self, value: str | float) -> float:
        """A number or a label as a time. It snaps to a slice within float32 rounding."""
        label = label_of(value)
        if _number(label) is None:
            for known, time in self.times.items():
                if known.casefold() == label.casefold():
                    return time
        parsed = _parse(label, self.hyphenated)
        if parsed is None or parsed[1] not in (_NO_UNIT, self.unit):
            raise InputError(
                f"{label!r} is not a time. Give a number, or a label like {listing(self.times)}."
            )
        time = parsed[0]
        slices = np.unique(list(self.times.values()))
        nearest = float(slices[np.argmin(np.abs(slices - time))])
        rounding = min(2e-7 * abs(nearest), 1e-2 * np.diff(slices).min(initial=np.inf))
        return nearest if abs(nearest - time) <= rounding else time


def label_of(value: object) -> str:
    """The text of a time. A number loses the noise of rounding: float32 0.09 is "0.09"."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, bool) or not isinstance(value, Real):
        return str(value).strip().replace("−", "-")
    number = float(value)
    if not number.is_integer() and abs(number) < 1e7 and float(np.float32(number)) == number:
        number = float(str(np.float32(number)))
    return f"{number + 0.0:.15g}"


def read_labels(labels: Iterable[str], mapping: Mapping[str, float] | None, where: str) -> Clock:
    """Give every label its number, from `mapping` or else from the label itself."""
    labels = list(dict.fromkeys(labels))
    if mapping:
        return Clock({label: _mapped(label, mapping, where) for label in labels}, unit=None)
    hyphenated = all(re.search(r"[^\W\d]-\.?\d", label) for label in labels)
    parsed = {label: found for label in labels if (found := _parse(label, hyphenated))}
    # A bare 0 goes with labels in any unit.
    units = {unit for time, unit in parsed.values() if time or unit != _NO_UNIT}
    if unread := [label for label in labels if label not in parsed]:
        problem = f"{len(unread):,} of its labels hold no single number: {listing(unread, 8)}"
    elif len(units) > 1:
        problem = f"its labels mix units: {listing(labels, 8)}"
    else:
        if labels and all(map(_DATE.fullmatch, labels)):
            warn(
                f"{where}: {listing(labels, 4)} look like dates, but are read as plain numbers. "
                f"Give each its day with {Option('time_map')}."
            )
        times = {label: time for label, (time, _) in parsed.items()}
        return Clock(times, min(units, default=_NO_UNIT), hyphenated)
    example = Option("time_map", dict.fromkeys(labels[:4], "NUMBER"))
    raise InputError(f"{where}: {problem}. Give each label's number with {example}.")


def _mapped(label: str, mapping: Mapping[str, float], where: str) -> float:
    number = _number(label)
    for key, time in mapping.items():
        if label_of(key) == label or (number is not None and _number(key) == number):
            return time
    raise InputError(
        f"{where} has the label {label!r}, but {Option('time_map')} has only {listing(mapping)}. "
        "Give a number for every label."
    )


def _number(label: str) -> float | None:
    try:
        number = float(label)
    except ValueError:
        return None
    # Python reads "9_5" as 95.
    return float(label_of(number)) if math.isfinite(number) and "_" not in label else None


def _parse(label: str, hyphenated: bool) -> tuple[float, Unit] | None:
    if (number := _number(label)) is not None:
        return number, _NO_UNIT
    if not (match := _LABEL.fullmatch(label)):
        return None
    before, sign, digits, after = match.groups()
    if digits.startswith(".") and not sign and before[-1:].isalpha():
        digits = digits[1:]  # R turns "Day 10" into "Day.10"
    negative = sign == "-" and not (hyphenated and before)
    number = float(digits.replace(",", "."))
    return -number if negative else number, (_word(before), _word(after))


def _word(text: str) -> str:
    """A unit without its case, its separators and its plural."""
    word = text.casefold().strip(" _-.:")
    return word.removesuffix("s") if len(word) > 2 else word
