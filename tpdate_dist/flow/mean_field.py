"""N cells that move one another: dXⁱ/dt = b(Xⁱ, t) + 1/(N − 1) Σ_{j ≠ i} f(Xⁱ, Xʲ, t)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from tpdate_dist.flow.field import InteractionField, self_driven
from tpdate_dist.flow.integrate import STEPS, integrate
from tpdate_dist.flow.options import Base, Weights
from tpdate_dist.interface.errors import InputError
from tpdate_dist.numerics.arrays import Floats

_CHUNK = 8192


class Decomposition(NamedTuple):
    """Each cell's own velocity and the mean of what the others add, (N, D) per unit of time."""

    self_driven: Floats
    interaction: Floats


@dataclass(frozen=True)
class MeanField:
    """b(x, t), f(x, y, t), and the times at which they may jump.

    The sum over all others is estimated without bias from `partners` of them, drawn afresh at each
    evaluation, so time and memory grow as N. It is exact when `partners` is N − 1 or more.
    """

    b: Callable[[Floats, float], Floats]
    f: Callable[[Floats, Floats, float], Floats]
    knots: Sequence[float] = ()

    @classmethod
    def from_weights(cls, interaction: Weights, base: Base) -> Self:
        """From an interaction field and the `base` that it was trained on."""
        field = InteractionField.from_weights(interaction)
        return cls(self_driven(base), field.velocity, field.knots.tolist())

    def velocities(
        self, states: Floats, time: float, *, partners: int = 32, seed: int = 0
    ) -> Decomposition:
        """The two parts of each cell's velocity within the population `states`, (N, D)."""
        return self._decompose(states, time, partners, np.random.default_rng(seed))

    def simulate(
        self,
        states: Floats,
        t_from: float,
        t_to: float,
        *,
        partners: int = 8,
        steps: int = STEPS,
        seed: int = 0,
    ) -> Floats:
        """Move the whole population, forwards or backwards. Its sampling errors average out."""
        rng = np.random.default_rng(seed)

        def velocity(cells: Floats, time: float) -> Floats:
            return np.add(*self._decompose(cells, time, partners, rng))

        whole = max(len(states), 1)
        return integrate(velocity, states, t_from, t_to, steps=steps, knots=self.knots, chunk=whole)

    def _decompose(
        self, states: Floats, time: float, partners: int, rng: np.random.Generator
    ) -> Decomposition:
        if partners < 1:
            raise InputError(f"partners is {partners}. Give 1 or more.")
        count = len(states)
        own, added = np.empty((2, *states.shape), np.float32)
        # Each cell meets those that follow it on a shuffled ring: never itself, and none twice.
        ring, shifts = rng.permutation(count), range(1, min(partners + 1, count))
        for start in range(0, count, _CHUNK):
            places = np.arange(start, min(start + _CHUNK, count))
            cells = states[ring[places]]
            total = np.zeros(cells.shape)
            for shift in shifts:
                total += self.f(cells, states[ring[(places + shift) % count]], time)
            own[ring[places]] = self.b(cells, time)
            added[ring[places]] = total / max(len(shifts), 1)
        return Decomposition(own, added)
