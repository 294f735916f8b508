"""A price on the change of any function φ of a pair's separation, solved numerically."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tpdate_dist.lagrangians.functions import UserFunction
from tpdate_dist.lagrangians.plane import Ends, Plane, dot, norm
from tpdate_dist.lagrangians.protocol import TravellingPair, settle_weights
from tpdate_dist.lagrangians.ritz import Basis, PathProblem, along, least_paths, lobatto
from tpdate_dist.numerics.arrays import Floats, Ints

_H = 1e-7  # Near the root of float64's precision, the best step of a forward difference.


@dataclass(frozen=True)
class Variation:
    """L = η/2 (‖ẋ‖² + ‖ẏ‖²) + λ |d/dt φ(x − y)|², with `phi` from separations (n, d) to (n,).

    This is the family of the paper's Proposition 4.3. φ must be even or odd, so that the cells may
    swap roles. The path is a polynomial with `modes` free coefficients on each axis: the local
    minimum reached from the cheaper of a straight and an arched start.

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
        return self.eta * ends.drift() + least_paths(_Problem, self, ends.q0, ends.q1)[1]

    def travel(self, x0: Floats, x1: Floats, y0: Floats, y1: Floats, t: Floats) -> TravellingPair:
        ends = Ends.of(x0, x1, y0, y1)
        a = least_paths(_Problem, self, ends.q0, ends.q1)[0]
        return ends.pair(t, *Basis(self.modes).path(ends.q0, ends.q1, a, t))


class _Problem(PathProblem):
    """The own term is λ ∫ ḟ² dt, where f is the polynomial through φ(q) at M times.

    Like the kinetic term it is a sum of squared coefficients, so this is a least-squares problem.
    """

    def __init__(self, lagrangian: Variation, q0: Floats, q1: Floats) -> None:
        super().__init__(lagrangian, q0, q1, lobatto(lagrangian.modes))
        self._function, self._lam = UserFunction.of(lagrangian.phi), lagrangian.lam
        self._fit = np.linalg.inv(self.bends).T  # From values at the times `t` to coefficients.
        f0, f1 = self._function(q0), self._function(q1)
        self._f_line, self._f_chord = f0[:, None] + (f1 - f0)[:, None] * self.t, (f1 - f0) ** 2
        self._h = _H * np.maximum(norm(q0) + norm(q1), 1e-100)

    def start(self) -> Floats:
        """The cheaper of an almost straight path and a steady turn about q = 0."""
        nudged = super().start()
        if self.q0.shape[1] == 1:
            return nudged
        plane, pairs = Plane.of(self.q0, self.q1), np.arange(len(nudged))
        r = plane.r0[:, None] + (plane.r1 - plane.r0)[:, None] * self.t
        theta = plane.alpha[:, None] * self.t
        arc = plane.e[..., None] * (r * np.cos(theta))[:, None]
        arc += plane.n[..., None] * (r * np.sin(theta))[:, None]
        arched = along(arc - self.line, self._fit)
        cheaper = self.energy(arched, pairs) < self.energy(nudged, pairs)
        return np.where(cheaper[:, None, None], arched, nudged)

    def energy(self, a: Floats, pairs: Ints) -> Floats:
        b = (self._phi(self.nodes(a, pairs)) - self._f_line[pairs]) @ self._fit
        return self.kinetic(a, pairs) + self._lam * (self._f_chord[pairs] + dot(b, b))

    def direction(self, a: Floats, pairs: Ints) -> tuple[Floats, Floats]:
        """The Gauss-Newton step, by way of one M × M system for a pair in any dimension."""
        q = self.nodes(a, pairs)
        f, slopes = self._phi(q), np.empty_like(q)
        h = self._h[pairs, None]
        for axis in range(q.shape[1]):
            beside = q.copy()
            beside[:, axis] += h
            slopes[:, axis] = (self._phi(beside) - f) / h
        excess = f - self._f_line[pairs]
        # With φ linearised, the best coefficients are −Bᵀ (μ ∇φ), for one multiplier μ a node.
        system = self.mass + self._lam * (slopes.swapaxes(1, 2) @ slopes)
        system *= self.bends @ self.bends.T
        on_line = excess - np.einsum("ndt,ndt->nt", slopes, q - self.line[pairs])
        mu = np.linalg.solve(system, self._lam * on_line[..., None])[..., 0]
        step = -along(slopes * mu[:, None], self.bends) - a
        change = np.einsum("ndt,ndt->nt", slopes, along(step, self.bends.T)) @ self._fit
        promise = self.mass * np.einsum("ndm,ndm->n", step, step) + self._lam * dot(change, change)
        return step, 2 * promise

    def _phi(self, q: Floats) -> Floats:
        count, dim, nodes = q.shape
        return self._function(q.swapaxes(1, 2).reshape(-1, dim)).reshape(count, nodes)
