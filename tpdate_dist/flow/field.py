"""Trained velocity fields, as functions of arrays.

They are evaluated with NumPy, which is as fast as torch on a CPU and saves the seconds that torch
takes to import.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from tpdate_dist.flow.normaliser import Normaliser
from tpdate_dist.flow.options import KINDS, Base, SelfDriven, Weights
from tpdate_dist.interface.errors import InputError
from tpdate_dist.numerics.arrays import Floats

_ROWS_AT_ONCE = 1024  # A layer's values for this many cells stay in the processor's cache.


@dataclass(frozen=True)
class Trained:
    """The `weights` that a field is made from, and the loss at each step of their training."""

    weights: dict[str, np.ndarray]
    losses: Floats

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Stack the networks of consecutive intervals along a new first axis."""
        if len(parts) == 1:
            return parts[0]
        weights = parts[0].weights | {
            name: np.stack([part.weights[name] for part in parts])
            for name in layer_names(parts[0].weights)
        }
        normaliser = Normaliser.joined([Normaliser.from_weights(part.weights) for part in parts])
        return cls(weights | normaliser.to_weights(), np.mean([p.losses for p in parts], axis=0))


class _Learned:
    """A field with one network for each interval, or with one for all of them.

    The `weights` may be arrays on disk. A network is read only when its interval is asked for.
    """

    kind: ClassVar[str]

    def __init__(self, weights: Weights) -> None:
        if (found := KINDS[int(weights["kind"][:][0])]) != self.kind:
            raise InputError(f"These weights are of kind {found!r}. Train with kind {self.kind!r}.")
        self._normaliser = Normaliser.from_weights(weights)
        self._layers = [weights[name] for name in layer_names(weights)]
        self._stacked = len(self._layers[0].shape) == 3
        self._read: dict[int, list[Floats]] = {}
        # The times of the fitted slices, at which the velocity may jump.
        self.knots = self._normaliser.knots

    def _evaluate(self, time: float | Floats, *cells: Floats) -> Floats:
        shape = (len(cells[0]), self._normaliser.dim)
        for states in cells:
            if states.shape != shape:
                raise InputError(f"The field takes states of shape {shape}, not {states.shape}.")
        intervals, fractions = self._normaliser.locate(np.full(shape[0], time, float))
        velocities = np.empty(shape, np.float32)
        for k in np.unique(intervals).tolist():
            within = np.flatnonzero(intervals == k)
            # A network that serves one interval knows it as interval 0.
            units, own = (self._normaliser.alone(k), 0) if self._stacked else (self._normaliser, k)
            layers = self._network(k if self._stacked else 0)
            for rows in np.split(within, range(_ROWS_AT_ONCE, len(within), _ROWS_AT_ONCE)):
                inputs = units.inputs(own, fractions[rows], [states[rows] for states in cells])
                velocities[rows] = units.velocities(own, perceptron(layers, inputs))
        return velocities

    def _network(self, k: int) -> list[Floats]:
        if k not in self._read:
            self._read[k] = [a[k : k + 1][0] if self._stacked else a[:] for a in self._layers]
        return self._read[k]


class Field(_Learned):
    """The particle velocity v(x, t): the mean velocity of a cell at x, over all its partners."""

    kind = "particle"

    def velocity(self, states: Floats, time: float | Floats) -> Floats:
        """v at the `states` (n, D), per unit of the user's time. `time` is a number or (n,)."""
        return self._evaluate(time, states)


class PairField(_Learned):
    """The pair velocity. One network serves both cells, since u²(x, y, t) = u¹(y, x, t)."""

    kind = "pair"

    def velocity(self, pairs: Floats, time: float | Floats) -> Floats:
        """The rows [u¹ | u²] for the rows [x | y] of `pairs` (n, 2 D)."""
        x, y = np.hsplit(pairs, 2)
        return np.hstack([self._evaluate(time, x, y), self._evaluate(time, y, x)])


class InteractionField(_Learned):
    """The interaction f(x, y, t) = u¹(x, y, t) − b(x, t), for a self-driven velocity b."""

    kind = "interaction"

    def velocity(self, x: Floats, y: Floats, time: float | Floats) -> Floats:
        """What each partner in `y` (n, D) adds to the velocity of its cell in `x` (n, D)."""
        return self._evaluate(time, x, y)


def self_driven(base: Base) -> SelfDriven:
    """b as a function, whether it was given as one or as the weights of a particle field."""
    return Field(base).velocity if isinstance(base, Mapping) else base


def layer_names(weights: Weights) -> list[str]:
    """The names of the first layer's matrix and bias, then of the second layer's, and so on."""
    return [f"network.{k}" for k in range(sum(name.startswith("network.") for name in weights))]


def perceptron(layers: Sequence[Floats], values: Floats) -> Floats:
    """What `network.Network` computes from the same `layers`, for inputs `values` (n, width)."""
    *hidden, last_matrix, last_bias = layers
    for matrix, bias in zip(hidden[::2], hidden[1::2], strict=True):
        # SiLU(z) = z/2 · (1 + tanh(z/2)), and this form cannot overflow.
        half = values @ (matrix.T / 2)
        half += bias / 2
        values = np.tanh(half)
        values += 1
        values *= half
    return values @ last_matrix.T + last_bias
