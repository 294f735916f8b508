"""Radial potentials, solved numerically in the plane of q₀ and q₁."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tpdate_dist.lagrangians.functions import UserFunction
from tpdate_dist.lagrangians.plane import Ends, Plane, dot, ratio
from tpdate_dist.lagrangians.protocol import TravellingPair, settle_weights
from tpdate_dist.lagrangians.ritz import Basis, along, in_chunks, minimise, quadrature
from tpdate_dist.numerics.arrays import Floats, Ints

_CHUNK = 2048
_H = 1e-5  # About the cube root of float64's precision, the best step of a central difference.


@dataclass(frozen=True)
class RadialPotential:
    """L = η/2 (‖ẋ‖² + ‖ẏ‖²) + λ Φ(‖x − y‖), with `potential` Φ from distances (n,) to (n,).

    The path is a polynomial with `modes` free coefficients on each axis of the plane. Where Φ is
    not convex it is the local minimum reached from the straight path.

    Parameters
    ----------
    potential : function or str
        Φ, or its name as "module:function".
    eta : float, default 1
        η, the weight of motion.
    lam : float, default 1
        λ, the weight of the potential.
    modes : int, default 8
        More follow a sharper bend, and take longer.

    Examples
    --------
    >>> pull = tpd.lagrangians.RadialPotential(np.square, eta=100, lam=10)
    """

    potential: Callable[[Floats], Floats] | str
    eta: float = 1.0
    lam: float = 1.0
    modes: int = 8

    def __post_init__(self) -> None:
        settle_weights(self, eta=False, lam=True)
        Basis(self.modes)
        object.__setattr__(self, "potential", UserFunction.of(self.potential))

    def action(self, x0: Floats, x1: Floats, y0: Floats, y1: Floats) -> Floats:
        ends = Ends.of(x0, x1, y0, y1)
        flat = Plane.of(ends.q0, ends.q1).ends()
        return self.eta * ends.drift() + in_chunks(self._solve, *flat, _CHUNK)[1]

    def travel(self, x0: Floats, x1: Floats, y0: Floats, y1: Floats, t: Floats) -> TravellingPair:
        ends = Ends.of(x0, x1, y0, y1)
        plane = Plane.of(ends.q0, ends.q1)
        flat = plane.ends()
        q, dq = Basis(self.modes).path(*flat, in_chunks(self._solve, *flat, _CHUNK)[0], t)
        return ends.pair(t, plane.embed(*q.T), plane.embed(*dq.T))

    def _solve(self, q0: Floats, q1: Floats) -> tuple[Floats, Floats]:
        problem = _Problem(self, q0, q1)
        start = Basis(self.modes).nudge(q0, q1)
        return minimise(problem.energy, problem.direction, start, repr(self))


class _Problem:
    """Minimise η/4 ∫ ‖q̇‖² + λ ∫ Φ(‖q‖) over the coefficients of plane paths."""

    def __init__(self, lagrangian: RadialPotential, q0: Floats, q1: Floats) -> None:
        self._potential = UserFunction.of(lagrangian.potential)
        self._mass = lagrangian.eta / 4
        t, weights = quadrature(2 * lagrangian.modes)
        self._weights = lagrangian.lam * weights
        self._bends = Basis(lagrangian.modes).at(t)[0]
        self._line = q0[..., None] + (q1 - q0)[..., None] * t
        self._chord = dot(q1 - q0, q1 - q0)
        overlap = (self._bends.T * self._weights) @ self._bends
        self._rates, self._axes = np.linalg.eigh(overlap)

    def energy(self, a: Floats, pairs: Ints) -> Floats:
        _, r = self._nodes(a, pairs)
        kinetic = self._mass * (self._chord[pairs] + np.einsum("ndm,ndm->n", a, a))
        return kinetic + self._phi(r) @ self._weights

    def direction(self, a: Floats, pairs: Ints) -> tuple[Floats, Floats]:
        """Newton's step for the harmonic potential that is as stiff as Φ along this path."""
        q, r = self._nodes(a, pairs)
        pull = ratio(self._phi(r * (1 + _H)) - self._phi(r * (1 - _H)), 2 * _H * r * r)  # Φ′/r
        force = along(q * (pull * self._weights)[:, None], self._bends)
        gradient = along(2 * self._mass * a + force, self._axes)
        stiffness = np.maximum(ratio(dot(pull, r * r), dot(r, r)), 0)
        step = -gradient / (2 * self._mass + stiffness[:, None, None] * self._rates)
        return along(step, self._axes.T), -np.einsum("ndm,ndm->n", gradient, step)

    def _nodes(self, a: Floats, pairs: Ints) -> tuple[Floats, Floats]:
        q = self._line[pairs] + along(a, self._bends.T)
        return q, np.sqrt(np.einsum("ndt,ndt->nt", q, q))

    def _phi(self, r: Floats) -> Floats:
        return self._potential(r.ravel()).reshape(r.shape)
