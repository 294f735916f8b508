"""Where a time lies among the fitted slices."""

from bisect import bisect_right
from dataclasses import dataclass

from tpdate_dist.data.slices import Slices
from tpdate_dist.interface.errors import InputError


@dataclass(frozen=True)
class Moment:
    """A `time` at the `fraction` u of the interval from fitted slice `pair` to the next.

    `span` is the length of that interval.
    """

    time: float
    pair: int
    fraction: float
    span: float

    @property
    def measured(self) -> int | None:
        """The index of the fitted slice at this very time, if there is one."""
        return self.pair + int(self.fraction) if self.fraction in (0, 1) else None


def locate(slices: Slices, value: str | float) -> Moment:
    """The moment of a label or a number. A time outside the fitted range is refused."""
    time = slices.read_time(value)
    first, last = slices.fitted[0], slices.fitted[-1]
    if not first.time <= time <= last.time:
        raise InputError(
            f"Time {value} is outside the fitted range, {first.label} to {last.label}. "
            "The model interpolates only: give a time within the range."
        )
    times = [piece.time for piece in slices.fitted]
    pair = min(bisect_right(times, time), len(times) - 1) - 1
    span = times[pair + 1] - times[pair]
    return Moment(time, pair, (time - times[pair]) / span, span)


def measured_index(slices: Slices, value: str | float) -> int:
    """The number of the fitted slice at a label or a number. Any other time is refused."""
    times, time = [piece.time for piece in slices.fitted], slices.read_time(value)
    if time not in times:
        labels = ", ".join(piece.label for piece in slices.fitted)
        raise InputError(f"No fitted slice is at {value}. Give one of {labels}.")
    return times.index(time)
