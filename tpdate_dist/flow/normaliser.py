"""The change of units between states and times and the numbers that a network sees.

This is not in the paper. Without it, fifty noisy features would drown two coordinates, and the
result would depend on the units of either.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from tpdate_dist.flow.options import Weights
from tpdate_dist.interface.errors import InputError
from tpdate_dist.lagrangians.protocol import TravellingPair
from tpdate_dist.numerics.arrays import Floats, Ints

# Motion below this share of a modality's spread is only float32's rounding, and is not magnified.
_LEAST_SPEED = 1e-6
_PREFIX = "frame."  # The constants are stored among the weights, under names that begin so.


@dataclass(frozen=True)
class Normaliser:
    """The constants of K intervals.

    At the fraction t of interval k, a network sees (x − centre − t · drift) / spread and t. If it
    serves several intervals it also sees a one-hot code of k, so that the velocity may jump at a
    slice. It answers with (dx/dt − trend) / speed. So no unit of time enters the training.

    Attributes
    ----------
    knots
        (K + 1,), the times of the slices.
    centre, drift
        (K, D), the mean state at t = 0, and what that mean gains by t = 1.
    spread
        (K, D), the scale of the states about their mean.
    trend, speed
        (K, D), the mean of the velocities to be learned, and their scale about it.
    """

    knots: Floats
    centre: Floats
    drift: Floats
    spread: Floats
    trend: Floats
    speed: Floats

    @classmethod
    def identity(cls, knots: Floats, dim: int) -> Self:
        """States and velocities as they are, which is the paper's choice."""
        zeros = np.zeros((len(knots) - 1, dim), np.float32)
        return cls(knots, zeros, zeros, zeros + 1, zeros, zeros + 1)

    @classmethod
    def fit(
        cls, knots: Floats, draws: Sequence[tuple[Floats, TravellingPair]], blocks: Sequence[slice]
    ) -> Self:
        """From a `PairSampler.draw` of each interval. `blocks` are the columns of the modalities.

        The inputs of every modality get the same total variance, however many columns it has. The
        outputs get a variance of 1 for each column. If they had equal totals too, the noise in two
        coordinates would be half of the loss, and the features would hardly be learned.
        """
        constants = [_constants(fractions, pair, blocks) for fractions, pair in draws]
        return cls(knots, *np.array(constants, np.float32).swapaxes(0, 1))

    @classmethod
    def from_weights(cls, weights: Weights) -> Self:
        return cls(*(weights[_PREFIX + field.name][:] for field in fields(cls)))

    def to_weights(self) -> dict[str, np.ndarray]:
        return {_PREFIX + field.name: getattr(self, field.name) for field in fields(self)}

    def alone(self, k: int) -> Self:
        """The normaliser of a network that serves only interval k."""
        constants = (getattr(self, field.name)[k : k + 1] for field in fields(self)[1:])
        return type(self)(self.knots[k : k + 2], *constants)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """One normaliser from those of consecutive intervals."""
        knots = np.concatenate([parts[0].knots[:1], *(part.knots[1:] for part in parts)])
        names = (field.name for field in fields(cls)[1:])
        return cls(knots, *(np.vstack([getattr(part, name) for part in parts]) for name in names))

    @property
    def dim(self) -> int:
        return self.centre.shape[1]

    def input_width(self, cells: int) -> int:
        """The number of inputs of a network that sees so many `cells` at once: 1 or 2."""
        intervals = len(self.centre)
        return cells * self.dim + 1 + (intervals if intervals > 1 else 0)

    def locate(self, times: Floats) -> tuple[Ints, Floats]:
        """The interval of each time, and the fraction of it. A slice begins the next interval."""
        first, last = self.knots[[0, -1]]
        outside = ~((first <= times) & (times <= last))
        if outside.any():
            raise InputError(
                f"Time {times[outside][0]:g} is outside the fitted range. "
                f"Give a time from {first:g} to {last:g}."
            )
        k = self.knots[1:-1].searchsorted(times, side="right")
        return k, (times - self.knots[k]) / (self.knots[k + 1] - self.knots[k])

    def inputs(self, k: int, fractions: Floats, cells: Sequence[Floats]) -> Floats:
        """The inputs (n, input_width) for `cells`, which is [x] or [x, y], each (n, D)."""
        mean = fractions.astype(np.float32)[:, None] * self.drift[k] + self.centre[k]
        columns = [(states - mean) / self.spread[k] for states in cells] + [fractions[:, None]]
        if (intervals := len(self.centre)) > 1:
            columns.append(np.broadcast_to(np.arange(intervals) == k, (len(mean), intervals)))
        return np.concatenate(columns, axis=1, dtype=np.float32)

    def targets(self, k: int, velocities: Floats) -> Floats:
        """What the network should answer, for `velocities` per whole interval."""
        return (velocities - self.trend[k]) / self.speed[k]

    def velocities(self, k: int, outputs: Floats) -> Floats:
        """What the network's `outputs` mean, per unit of the user's time."""
        return (outputs * self.speed[k] + self.trend[k]) / float(self.knots[k + 1] - self.knots[k])


def _constants(
    fractions: Floats, pair: TravellingPair, blocks: Sequence[slice]
) -> tuple[Floats, ...]:
    """The centre, drift, spread, trend and speed of one interval, each (D,)."""
    x = np.concatenate([pair.x, pair.y], dtype=float)
    dx = np.concatenate([pair.dx, pair.dy], dtype=float)
    # The drift is the slope of the states in t. The mean of dx would not do for an interaction
    # field, where dx is only a part of the velocity.
    t = np.tile(fractions, 2)
    drift = (t - t.mean()) @ (x - x[0]) / (len(t) * t.var())
    x -= t[:, None] * drift

    block_of = np.zeros(x.shape[1], int)
    for number, columns in enumerate(blocks, start=1):
        block_of[columns] = number
    # Each column gets the total of its block.
    x_variance, dx_variance, width = (
        np.bincount(block_of, values)[block_of] for values in (x.var(axis=0), dx.var(axis=0), None)
    )
    mean_width = x.shape[1] / len(np.unique(block_of))
    spread, speed = np.sqrt(x_variance / mean_width), np.sqrt(dx_variance / width)
    spread[spread == 0] = 1
    return x.mean(axis=0), drift, spread, dx.mean(axis=0), np.maximum(speed, _LEAST_SPEED * spread)
