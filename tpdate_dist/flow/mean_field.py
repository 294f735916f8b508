"""The mean-field dynamics of N cells that move one another (section 5.2 of the paper):

dXⁱ/dt = b(Xⁱ, t) + 1/(N − 1) Σ_{j ≠ i} f(Xⁱ, Xʲ, t).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from tpdate_dist.flow.field import InteractionField, self_driven
from tpdate_dist.flow.integrate import STEPS, integrate
from tpdate_dist.flow.options import Base, SelfDriven, Weights
from tpdate_dist.interface.errors import InputError
from tpdate_dist.numerics.arrays import Floats


@dataclass(frozen=True)
class MeanField:
    """The self-driven velocity b(x, t), the interaction f(x, y, t), and the times of their jumps.

    The sum over all other cells is estimated without bias from `partners` of them, so time and
    memory grow as N. It is exact when `partners` is N − 1 or more.
    """

    b: SelfDriven
    f: Callable[[Floats, Floats, float], Floats]
    knots: Sequence[float] = ()

    @classmethod
    def from_weights(cls, interaction: Weights, base: Base) -> Self:
        """From an interaction field and the `base` that it was trained on."""
        field = InteractionField(interaction)
        return cls(self_driven(base), field.velocity, field.knots.tolist())

    def velocities(
        self, states: Floats, time: float, *, partners: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """The two terms for each of the `states` (N, D): b, and the mean of f. Each is (N, D)."""
        if partners < 1:
            raise InputError(f"partners is {partners}. Give 1 or more.")
        # The cells stand in a ring, in random order, and each meets those that follow it. So none
        # meets itself, or another cell twice.
        ring, shifts = rng.permutation(len(states)), range(1, min(partners + 1, len(states)))
        cells, total = states[ring], np.zeros(states.shape)
        for shift in shifts:
            total[ring] += self.f(cells, np.roll(cells, -shift, axis=0), time)
        return self.b(states, np.full(len(states), time, float)), total / max(len(shifts), 1)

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
        """Move the `states` (N, D) from `t_from` to `t_to`, forwards or backwards.

        Partners are drawn anew at each evaluation, so the errors of their means average out.
        """
        rng = np.random.default_rng(seed)

        def velocity(cells: Floats, time: float) -> Floats:
            return np.add(*self.velocities(cells, time, partners=partners, rng=rng))

        return integrate(velocity, states, t_from, t_to, steps=steps, knots=self.knots)
