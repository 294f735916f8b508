"""A price on the change of any function φ of a pair's separation, solved numerically."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tpdate_dist.lagrangians.functions import UserFunction
from tpdate_dist.lagrangians.plane import Ends, Plane, dot, norm
from tpdate_dist.lagrangians.protocol import TravellingPair, settle_weights
from tpdate_dist.lagrangians.ritz import Basis, along, in_chunks, lobatto, minimise
from tpdate_dist.numerics.arrays import Floats, Ints

_CHUNK = 1024
_H = 1e-7  # Near the root of float64's precision, the best step of a forward difference.


@dataclass(frozen=True)
class Variation:
    """L = η/2 (‖ẋ‖² + ‖ẏ‖²) + λ |d/dt φ(x − y)|², with `phi` from separations (n, d) to (n,).

    φ must be even or odd, so that the cells may swap roles. The path is a polynomial with `modes`
    free coefficients on each axis: the cheaper local minimum from a straight and an arched start.

    Parameters
    ----------
    phi : function or str
        φ, or its name as "module:function".
    eta : float, default 1
        η, the weight of motion.
    lam : float, default 1
        λ, the weight of changing φ.
    modes : int, default 8
        More follow a sharper bend, and take longer.

    Examples
    --------
    >>> keeps_order_in_x = tpd.lagrangians.Variation(lambda q: q[:, 0], eta=100, lam=10)
    """

    phi: Callable[[Floats], Floats] | str
    eta: float = 1.0
    lam: float = 1.0
    modes: int = 8

    def __post_init__(self) -> None:
        settle_weights(self, eta=False, lam=True)
        Basis(self.modes)
        object.__setattr__(self, "phi", UserFunction.of(self.phi))

    def action(self, x0: Floats, x1: Floats, y0: Floats, y1: Floats) -> Floats:
        ends = Ends.of(x0, x1, y0, y1)
        return self.eta * ends.drift() + in_chunks(self._solve, ends.q0, ends.q1, _CHUNK)[1]

    def travel(self, x0: Floats, x1: Floats, y0: Floats, y1: Floats, t: Floats) -> TravellingPair:
        ends = Ends.of(x0, x1, y0, y1)
        a = in_chunks(self._solve, ends.q0, ends.q1, _CHUNK)[0]
        return ends.pair(t, *Basis(self.modes).path(ends.q0, ends.q1, a, t))

    def _solve(self, q0: Floats, q1: Floats) -> tuple[Floats, Floats]:
        problem = _Problem(self, q0, q1)
        return minimise(problem.energy, problem.direction, problem.start(), repr(self))


class _Problem:
    """Minimise η/4 ∫ ‖q̇‖² + λ ∫ ḟ², where f is the polynomial through φ(q) at M times.

    Both are then sums of squared coefficients, so this is a least-squares problem.
    """

    def __init__(self, lagrangian: Variation, q0: Floats, q1: Floats) -> None:
        self._function = UserFunction.of(lagrangian.phi)
        self._mass, self._lam = lagrangian.eta / 4, lagrangian.lam
        self._basis = Basis(lagrangian.modes)
        self._q0, self._q1 = q0, q1
        self._t = lobatto(lagrangian.modes)
        self._bends = self._basis.at(self._t)[0]
        self._fit = np.linalg.inv(self._bends).T
        self._line = q0[..., None] + (q1 - q0)[..., None] * self._t
        f0, f1 = self._function(q0), self._function(q1)
        self._f_line = f0[:, None] + (f1 - f0)[:, None] * self._t
        self._chord = self._mass * dot(q1 - q0, q1 - q0) + self._lam * (f1 - f0) ** 2
        self._h = _H * np.maximum(norm(q0) + norm(q1), 1e-100)

    def start(self) -> Floats:
        """The cheaper of an almost straight path and a steady turn about q = 0."""
        nudged = self._basis.nudge(self._q0, self._q1)
        if self._q0.shape[1] == 1:
            return nudged
        plane, pairs = Plane.of(self._q0, self._q1), np.arange(len(nudged))
        r = plane.r0[:, None] + (plane.r1 - plane.r0)[:, None] * self._t
        theta = plane.alpha[:, None] * self._t
        arc = plane.e[..., None] * (r * np.cos(theta))[:, None]
        arc += plane.n[..., None] * (r * np.sin(theta))[:, None]
        arched = along(arc - self._line, self._fit)
        cheaper = self.energy(arched, pairs) < self.energy(nudged, pairs)
        return np.where(cheaper[:, None, None], arched, nudged)

    def energy(self, a: Floats, pairs: Ints) -> Floats:
        b = (self._phi(self._nodes(a, pairs)) - self._f_line[pairs]) @ self._fit
        bending = self._mass * np.einsum("ndm,ndm->n", a, a) + self._lam * dot(b, b)
        return self._chord[pairs] + bending

    def direction(self, a: Floats, pairs: Ints) -> tuple[Floats, Floats]:
        """The Gauss-Newton step, by way of one M × M system for a pair in any dimension."""
        q = self._nodes(a, pairs)
        f, slopes = self._phi(q), np.empty_like(q)
        h = self._h[pairs, None]
        for axis in range(q.shape[1]):
            beside = q.copy()
            beside[:, axis] += h
            slopes[:, axis] = (self._phi(beside) - f) / h
        excess = f - self._f_line[pairs]
        # With φ linearised, the best coefficients are −Bᵀ (μ ∇φ), for one multiplier μ a node.
        system = self._mass + self._lam * (slopes.swapaxes(1, 2) @ slopes)
        system *= self._bends @ self._bends.T
        on_line = excess - np.einsum("ndt,ndt->nt", slopes, q - self._line[pairs])
        mu = np.linalg.solve(system, self._lam * on_line[..., None])[..., 0]
        step = -along(slopes * mu[:, None], self._bends) - a
        change = np.einsum("ndt,ndt->nt", slopes, along(step, self._bends.T)) @ self._fit
        promise = self._mass * np.einsum("ndm,ndm->n", step, step) + self._lam * dot(change, change)
        return step, 2 * promise

    def _nodes(self, a: Floats, pairs: Ints) -> Floats:
        return self._line[pairs] + along(a, self._bends.T)

    def _phi(self, q: Floats) -> Floats:
        count, dim, nodes = q.shape
        return self._function(q.swapaxes(1, 2).reshape(-1, dim)).reshape(count, nodes)
