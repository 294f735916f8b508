"""Trained velocity fields, as functions of arrays."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import torch

from tpdate_dist.flow.network import Network
from tpdate_dist.flow.normaliser import Normaliser
from tpdate_dist.flow.options import KINDS, Base, Weights
from tpdate_dist.interface.errors import InputError
from tpdate_dist.lagrangians.resolve import load
from tpdate_dist.numerics.arrays import Floats

_CHUNK = 2048


@dataclass(frozen=True)
class _Learned:
    """It has one network for each interval, or one for all."""

    normaliser: Normaliser
    networks: Sequence[Network]
    kind: ClassVar[str]

    @classmethod
    def from_weights(cls, weights: Weights) -> Self:
        found, kind = KINDS[int(weights["kind"][0])], cls.kind
        if found != kind:
            raise InputError(f"These weights are of kind {found!r}. Train with kind {kind!r}.")
        return cls(Normaliser.from_weights(weights), Network.all_in(weights))

    @property
    def knots(self) -> Floats:
        """The times of the fitted slices, at which the velocity may jump."""
        return self.normaliser.knots

    def _evaluate(self, time: float | Floats, *cells: Floats) -> Floats:
        shape = (len(cells[0]), self.normaliser.dim)
        for states in cells:
            if states.shape != shape:
                raise InputError(f"The field takes states of shape {shape}, not {states.shape}.")
        intervals, u = self.normaliser.locate(np.broadcast_to(np.asarray(time, float), shape[:1]))
        velocity = np.empty(shape, np.float32)
        for k in np.unique(intervals).tolist():
            within = np.flatnonzero(intervals == k)
            network, normaliser, place = self.networks[0], self.normaliser, k
            if len(self.networks) > 1:
                network, normaliser, place = self.networks[k], self.normaliser.alone(k), 0
            for rows in np.split(within, range(_CHUNK, len(within), _CHUNK)):
                inputs = normaliser.inputs(place, u[rows], *(states[rows] for states in cells))
                with torch.inference_mode():
                    outputs = network(torch.from_numpy(inputs)).numpy()
                velocity[rows] = normaliser.velocity(place, outputs)
        return velocity


class Field(_Learned):
    """The particle velocity v(x, t)."""

    kind = "particle"

    def velocity(self, states: Floats, time: float | Floats) -> Floats:
        """(n, D) per unit of the user's time, at one `time` or at one for each state."""
        return self._evaluate(time, states)


class PairField(_Learned):
    """The pair velocity. One network serves both cells: u²(x, y, t) = u¹(y, x, t)."""

    kind = "pair"

    def velocities(self, x: Floats, y: Floats, time: float | Floats) -> tuple[Floats, Floats]:
        """u¹ and u², each (n, D)."""
        return self._evaluate(time, x, y), self._evaluate(time, y, x)


class InteractionField(_Learned):
    """The part f(x, y, t) of the pair velocity that is not self-driven."""

    kind = "interaction"

    def velocity(self, x: Floats, y: Floats, time: float | Floats) -> Floats:
        """What each partner in `y` adds to the velocity of its cell in `x`, (n, D)."""
        return self._evaluate(time, x, y)


def self_driven(base: Base) -> Callable[[Floats, float | Floats], Floats]:
    """b(x, t) as a function of states and of one time, or one for each state."""
    if isinstance(base, Mapping):
        return Field.from_weights(base).velocity
    function = load(base) if isinstance(base, str) else base
    if not callable(function):
        raise InputError(f"The base {base!r} cannot be called. Give a function b(states, times).")

    def velocity(states: Floats, time: float | Floats) -> Floats:
        result = np.asarray(function(states, np.full(len(states), time, float)), np.float32)
        if result.shape != states.shape or not np.isfinite(result).all():
            raise InputError(
                f"The base velocity must be finite and of the states' shape {states.shape}. It has "
                f"shape {result.shape} and {np.sum(~np.isfinite(result))} NaN or infinite values."
            )
        return result

    return velocity
