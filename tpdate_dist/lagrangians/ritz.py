"""Least-action paths as polynomials in t, found for many pairs at once (the Ritz method)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from tpdate_dist.interface.errors import InputError, warn
from tpdate_dist.lagrangians.plane import Plane
from tpdate_dist.numerics.arrays import Floats, Ints

_TOLERANCE = 1e-6  # Of a path's energy: far below any gap that a coupling asks for.
_ITERATIONS, _HALVINGS = 200, 20  # Limits, which end the descent at a kink.
_ARMIJO = 0.25  # The share of the promised fall that a step must give. Newton's gives a half.
_NUDGE = 0.1  # Of the pair's distance: enough to leave a saddle, and still almost straight.
_UNSETTLED = 0.01  # Fewer such paths hardly change a mean over partners, and get no warning.


@dataclass(frozen=True)
class Basis:
    """Paths q(t) = (1 − t) q₀ + t q₁ + Σ_m a_m B_m(t), with coefficients a of shape (n, d, M).

    The B_m are integrated Legendre polynomials. They vanish at both ends and their derivatives are
    orthonormal, so ∫ ‖q̇‖² dt = ‖q₁ − q₀‖² + ‖a‖².
    """

    modes: int

    def __post_init__(self) -> None:
        if not isinstance(self.modes, int) or self.modes < 1:
            raise InputError(f"modes is {self.modes!r}. Give a whole number of 1 or more.")

    def at(self, t: Floats) -> tuple[Floats, Floats]:
        """B_m(t) and its derivative, each (len(t), M)."""
        p = legendre.legvander(2 * np.asarray(t, float) - 1, self.modes + 1)
        scale = np.sqrt(2 * np.arange(1, self.modes + 1) + 1)
        return (p[:, 2:] - p[:, :-2]) / (2 * scale), p[:, 1:-1] * scale

    def path(self, q0: Floats, q1: Floats, a: Floats, t: Floats) -> tuple[Floats, Floats]:
        """q and q̇ of each pair at its own time, (n, d)."""
        bend, turn = (np.einsum("ndm,nm->nd", a, values) for values in self.at(t))
        return q0 + t[:, None] * (q1 - q0) + bend, q1 - q0 + turn

    def nudge(self, q0: Floats, q1: Floats) -> Floats:
        """Almost straight paths, bent away from q = 0, where a straight one may be a saddle."""
        plane = Plane.of(q0, q1)
        size = _NUDGE * np.sqrt(plane.r0 * plane.r1) * np.sin(plane.alpha / 2)
        a = np.zeros((*q0.shape, self.modes))
        a[..., 0] = plane.embed(np.zeros_like(size), -size)
        return a


@cache
def quadrature(points: int) -> tuple[Floats, Floats]:
    """Gauss nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


@cache
def lobatto(points: int) -> Floats:
    """The inner Gauss-Lobatto nodes on [0, 1], at which interpolation is stable."""
    return (np.array(legendre.Legendre.basis(points + 1).deriv().roots(), float) + 1) / 2


def along(array: Floats, matrix: Floats) -> Floats:
    """`array @ matrix` as one large product, which is far faster than many small ones."""
    return (array.reshape(-1, len(matrix)) @ matrix).reshape(*array.shape[:-1], matrix.shape[1])


def minimise(
    energy: Callable[[Floats, Ints], Floats],
    direction: Callable[[Floats, Ints], tuple[Floats, Floats]],
    start: Floats,
    name: str,
) -> tuple[Floats, Floats]:
    """Descend from `start`, each pair with its own step length. Returns coefficients and energies.

    Both functions take the coefficients of some pairs and those pairs' numbers. `direction` gives
    a downhill step and the fall in energy that its slope promises. Settled pairs drop out.
    """
    a, active = start.copy(), np.arange(len(start))
    value = energy(a, active)
    # An energy that tends to 0, as when a pair keeps its separation, never settles in proportion.
    floor = _TOLERANCE * np.abs(value)
    for _ in range(_ITERATIONS):
        if not len(active):
            break
        step, promise = direction(a[active], active)
        trying = np.flatnonzero(promise > _TOLERANCE * (np.abs(value[active]) + floor[active]))
        moved = np.zeros(len(active), bool)
        for length in 0.5 ** np.arange(_HALVINGS):
            if not len(trying):
                break
            pairs = active[trying]
            trial = a[pairs] + length * step[trying]
            trial_value = energy(trial, pairs)
            fall = value[pairs] - trial_value
            better = fall > _ARMIJO * length * promise[trying]
            a[pairs[better]], value[pairs[better]] = trial[better], trial_value[better]
            moved[trying[better & (fall > _TOLERANCE * np.abs(trial_value))]] = True
            trying = trying[~better]
        active = active[moved]
    if len(active) > _UNSETTLED * len(start):
        warn(
            f"Some paths of {name} did not settle in {_ITERATIONS} steps, so their actions are "
            "too high. Lower λ/η, and check that the action is bounded below."
        )
    return a, value


def in_chunks(
    solve: Callable[[Floats, Floats], tuple[Floats, Floats]], q0: Floats, q1: Floats, size: int
) -> tuple[Floats, Floats]:
    """`solve` on `size` pairs at a time, which bounds its memory."""
    parts = [solve(q0[i : i + size], q1[i : i + size]) for i in range(0, max(len(q0), 1), size)]
    return np.concatenate([a for a, _ in parts]), np.concatenate([value for _, value in parts])
