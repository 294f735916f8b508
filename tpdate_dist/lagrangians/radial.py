"""Radial potentials, solved numerically in the plane of q₀ and q₁."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tpdate_dist.lagrangians.functions import UserFunction
from tpdate_dist.lagrangians.plane import Ends, Plane, dot, ratio
from tpdate_dist.lagrangians.protocol import TravellingPair, settle_weights
from tpdate_dist.lagrangians.ritz import Basis, PathProblem, along, least_paths, quadrature
from tpdate_dist.numerics.arrays import Floats, Ints

_H = 1e-5  # About the cube root of float64's precision, the best step of a central difference.


@dataclass(frozen=True)
class RadialPotential:
    """L = η/2 (‖ẋ‖² + ‖ẏ‖²) + λ Φ(‖x − y‖), with `potential` Φ from distances (n,) to (n,).

    The path is a polynomial with `modes` free coefficients on each axis of the plane of q₀ and q₁,
    in which it stays by the paper's Proposition 4.2. Where Φ is not convex it is the local minimum
    reached from the straight path.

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
        return self.eta * ends.drift() + least_paths(_Problem, self, *flat)[1]

    def travel(self, x0: Floats, x1: Floats, y0: Floats, y1: Floats, t: Floats) -> TravellingPair:
        ends = Ends.of(x0, x1, y0, y1)
        plane = Plane.of(ends.q0, ends.q1)
        flat = plane.ends()
        q, dq = Basis(self.modes).path(*flat, least_paths(_Problem, self, *flat)[0], t)
        return ends.pair(t, plane.embed(*q.T), plane.embed(*dq.T))


class _Problem(PathProblem):
    """The own term is λ ∫ Φ(‖q‖) dt, by Gauss quadrature. Paths lie in the plane of q₀ and q₁."""

    def __init__(self, lagrangian: RadialPotential, q0: Floats, q1: Floats) -> None:
        t, weights = quadrature(2 * lagrangian.modes)
        super().__init__(lagrangian, q0, q1, t)
        self._potential = UserFunction.of(lagrangian.potential)
        self._weights = lagrangian.lam * weights
        self._rates, self._axes = np.linalg.eigh((self.bends.T * self._weights) @ self.bends)

    def energy(self, a: Floats, pairs: Ints) -> Floats:
        r = _lengths(self.nodes(a, pairs))
        return self.kinetic(a, pairs) + self._phi(r) @ self._weights

    def direction(self, a: Floats, pairs: Ints) -> tuple[Floats, Floats]:
        """Newton's step for the harmonic potential that is as stiff as Φ along this path."""
        r = _lengths(q := self.nodes(a, pairs))
        pull = ratio(self._phi(r * (1 + _H)) - self._phi(r * (1 - _H)), 2 * _H * r * r)  # Φ′/r
        force = along(q * (pull * self._weights)[:, None], self.bends)
        gradient = along(2 * self.mass * a + force, self._axes)
        stiffness = np.maximum(ratio(dot(pull, r * r), dot(r, r)), 0)
        step = -gradient / (2 * self.mass + stiffness[:, None, None] * self._rates)
        return along(step, self._axes.T), -np.einsum("ndm,ndm->n", gradient, step)

    def _phi(self, r: Floats) -> Floats:
        return self._potential(r.ravel()).reshape(r.shape)


def _lengths(q: Floats) -> Floats:
    return np.sqrt(np.einsum("ndt,ndt->nt", q, q))
