"""Least-action paths as polynomials in t, found for many pairs at once (the Ritz method)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from tpdate_dist.interface.errors import InputError, warn
from tpdate_dist.lagrangians.plane import Plane, dot
from tpdate_dist.numerics.arrays import Floats, Ints

_CHUNK = 1024  # The pairs that are solved together, which bounds the memory.
# A path has settled when a step gains less than this share of its energy. That is far below any
# gap that a coupling asks for.
_TOLERANCE = 1e-6
_ITERATIONS, _HALVINGS = 200, 20  # These limits end the descent at a kink.
# A step must give this share of the fall that its slope promises. Newton's step gives a half.
_ARMIJO = 0.25
# The first bend, as a share of the pair's distance: enough to leave a saddle, yet almost straight.
_NUDGE = 0.1
# A smaller share of unsettled paths hardly changes a mean over partners, and gets no warning.
_UNSETTLED = 0.01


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


class PathProblem(ABC):
    """Minimise η/4 ∫ ‖q̇‖² dt plus a Lagrangian's own term, over the paths from `q0` to `q1` (n, d).

    The own term sees a path at the times `t`. Methods take the coefficients `a` of some of the
    pairs, and those pairs' numbers.
    """

    def __init__(self, lagrangian: Any, q0: Floats, q1: Floats, t: Floats) -> None:
        self.q0, self.q1, self.mass = q0, q1, lagrangian.eta / 4
        self.basis, self.t = Basis(lagrangian.modes), t
        self.bends = self.basis.at(self.t)[0]
        self.line = q0[..., None] + (q1 - q0)[..., None] * self.t
        self.chord = dot(q1 - q0, q1 - q0)

    def start(self) -> Floats:
        return self.basis.nudge(self.q0, self.q1)

    def nodes(self, a: Floats, pairs: Ints) -> Floats:
        """q at the times `t`, (n, d, T)."""
        return self.line[pairs] + along(a, self.bends.T)

    def kinetic(self, a: Floats, pairs: Ints) -> Floats:
        return self.mass * (self.chord[pairs] + np.einsum("ndm,ndm->n", a, a))

    @abstractmethod
    def energy(self, a: Floats, pairs: Ints) -> Floats: ...

    @abstractmethod
    def direction(self, a: Floats, pairs: Ints) -> tuple[Floats, Floats]:
        """A downhill step (n, d, M), and the fall in energy (n,) that its slope promises."""


def least_paths(
    problem: Callable[[Any, Floats, Floats], PathProblem], lagrangian: Any, q0: Floats, q1: Floats
) -> tuple[Floats, Floats]:
    """The coefficients (n, d, M) of the paths that solve the problem, and their energies (n,)."""
    chunks = (slice(start, start + _CHUNK) for start in range(0, max(len(q0), 1), _CHUNK))
    parts = [_minimise(problem(lagrangian, q0[k], q1[k]), repr(lagrangian)) for k in chunks]
    return np.concatenate([a for a, _ in parts]), np.concatenate([value for _, value in parts])


def _minimise(problem: PathProblem, name: str) -> tuple[Floats, Floats]:
    """Descend, each pair with its own step length. A pair drops out once it has settled."""
    a, active = problem.start(), np.arange(len(problem.q0))
    value = problem.energy(a, active)
    # An energy may tend to 0, as when a pair keeps its separation. A share of it is then no limit.
    floor = _TOLERANCE * np.abs(value)
    for _ in range(_ITERATIONS):
        if not len(active):
            break
        step, promise = problem.direction(a[active], active)
        trying = np.flatnonzero(promise > _TOLERANCE * (np.abs(value[active]) + floor[active]))
        moved = np.zeros(len(active), bool)
        for length in 0.5 ** np.arange(_HALVINGS):
            if not len(trying):
                break
            pairs = active[trying]
            trial = a[pairs] + length * step[trying]
            trial_value = problem.energy(trial, pairs)
            fall = value[pairs] - trial_value
            better = fall > _ARMIJO * length * promise[trying]
            a[pairs[better]], value[pairs[better]] = trial[better], trial_value[better]
            moved[trying[better & (fall > _TOLERANCE * np.abs(trial_value))]] = True
            trying = trying[~better]
        active = active[moved]
    if len(active) > _UNSETTLED * len(a):
        warn(
            f"Some paths of {name} did not settle in {_ITERATIONS} steps, so their actions are "
            "too high. Lower λ/η, and check that the action is bounded below."
        )
    return a, value
