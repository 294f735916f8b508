"""Between the user's states and times and the numbers that the network sees."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from tpdate_dist.flow.options import Weights
from tpdate_dist.flow.sampling import Draw
from tpdate_dist.interface.errors import InputError
from tpdate_dist.numerics.arrays import Floats, Ints

# Motion below this share of a modality's spread is rounding in float32, and is not magnified.
_STILL = 1e-6
_STORED = "frame."  # What the constants' names begin with in a run folder.


@dataclass(frozen=True)
class Normaliser:
    """The constants of K intervals: `knots` (K + 1,) and the rest (K, D).

    At the fraction u of interval k a network sees (x − centre − u drift) / spread, then u, and a
    one-hot code of k if it serves several, so that the velocity may jump at a slice. It answers
    with (dx/du − trend) / speed. So training sees no unit of time and no interval's length.
    """

    knots: Floats
    centre: Floats
    drift: Floats
    spread: Floats
    trend: Floats
    speed: Floats

    @classmethod
    def identity(cls, knots: Floats, dim: int) -> Self:
        """No standardising, as in the paper."""
        zeros = np.zeros((len(knots) - 1, dim), np.float32)
        return cls(knots, zeros, zeros, zeros + 1, zeros, zeros + 1)

    @classmethod
    def fit(cls, knots: Floats, draws: Sequence[Draw], blocks: Sequence[slice]) -> Self:
        """In each interval's `draws`, give every block of inputs the same total variance.

        Outputs get a mean variance of 1 in every block. With equal totals there too, the noise in
        two coordinates would be half of the loss, and the features would hardly be learned.
        """
        constants = [_standardise(draw, blocks) for draw in draws]
        return cls(knots, *np.array(constants, np.float32).swapaxes(0, 1))

    @classmethod
    def from_weights(cls, weights: Weights) -> Self:
        return cls(*(np.array(weights[_STORED + field.name]) for field in fields(cls)))

    def to_weights(self) -> dict[str, np.ndarray]:
        return {_STORED + field.name: getattr(self, field.name) for field in fields(self)}

    def alone(self, k: int) -> Self:
        """That of interval k by itself."""
        constants = (getattr(self, field.name)[k : k + 1] for field in fields(self)[1:])
        return type(self)(self.knots[k : k + 2], *constants)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """That of the consecutive intervals of `parts`."""
        knots = np.concatenate([parts[0].knots[:1], *(part.knots[1:] for part in parts)])
        names = (field.name for field in fields(cls)[1:])
        return cls(knots, *(np.vstack([getattr(part, name) for part in parts]) for name in names))

    @property
    def dim(self) -> int:
        return self.centre.shape[1]

    def input_width(self, cells: int) -> int:
        intervals = len(self.centre)
        return cells * self.dim + 1 + (intervals if intervals > 1 else 0)

    def locate(self, time: Floats) -> tuple[Ints, Floats]:
        """k and u of each time. An inner slice belongs to the interval that it begins."""
        first, last = self.knots[[0, -1]]
        outside = ~((first <= time) & (time <= last))
        if outside.any():
            raise InputError(
                f"Time {time[outside][0]:g} is outside the fitted range. "
                f"Give a time from {first:g} to {last:g}."
            )
        k = self.knots[1:-1].searchsorted(time, side="right")
        return k, (time - self.knots[k]) / (self.knots[k + 1] - self.knots[k])

    def inputs(self, k: int, u: Floats, *cells: Floats) -> Floats:
        """The network's input for a cell, or for a cell and its partner."""
        inputs = np.zeros((len(u), self.input_width(len(cells))), np.float32)
        middle = u.astype(np.float32)[:, None] * self.drift[k]
        middle += self.centre[k]
        for place, states in enumerate(cells):
            columns = slice(place * self.dim, (place + 1) * self.dim)
            np.divide(states - middle, self.spread[k], out=inputs[:, columns])
        clock = len(cells) * self.dim
        inputs[:, clock] = u
        if len(self.centre) > 1:
            inputs[:, clock + 1 + k] = 1
        return inputs

    def targets(self, k: int, dx: Floats) -> Floats:
        return (dx - self.trend[k]) / self.speed[k]

    def velocity(self, k: int, outputs: Floats) -> Floats:
        """Per unit of the user's time."""
        return (outputs * self.speed[k] + self.trend[k]) / float(self.knots[k + 1] - self.knots[k])


def _standardise(draw: Draw, blocks: Sequence[slice]) -> tuple[Floats, ...]:
    x = np.concatenate([draw.pair.x, draw.pair.y], dtype=float)
    dx = np.concatenate([draw.pair.dx, draw.pair.dy], dtype=float)
    # The states' own drift: an interaction field learns only a part of their velocity.
    u = np.tile(draw.u, 2)
    drift = (u - u.mean()) @ (x - x[0]) / (len(u) * u.var())
    x -= u[:, None] * drift

    block_of = np.zeros(x.shape[1], int)
    for number, columns in enumerate(blocks, start=1):
        block_of[columns] = number
    share = x.shape[1] / len(np.unique(block_of))
    spread = np.sqrt(np.bincount(block_of, x.var(axis=0))[block_of] / share)
    speed = np.sqrt(
        np.bincount(block_of, dx.var(axis=0))[block_of] / np.bincount(block_of)[block_of]
    )
    spread[spread == 0] = 1
    return x.mean(axis=0), drift, spread, dx.mean(axis=0), np.maximum(speed, _STILL * spread)
