"""The dynamic fusion of optimal transport and Gromov-Wasserstein, in closed form."""

import math
from dataclasses import dataclass

import numpy as np

from tpdate_dist.lagrangians.distortion import Distortion
from tpdate_dist.lagrangians.kinetic import straight
from tpdate_dist.lagrangians.plane import Ends, Plane
from tpdate_dist.lagrangians.protocol import Interaction, TravellingPair, settle_weights
from tpdate_dist.numerics.arrays import Floats


@dataclass(frozen=True)
class Fusion:
    """L = η/2 (‖ẋ‖² + ‖ẏ‖²) + λ |d/dt ‖x − y‖|².

    In the plane of q₀ and q₁, with q = r (cos θ, sin θ), the point w = r (cos kθ, sin kθ) moves
    on a straight line (the paper's Proposition 4.3 and Appendix A.3, which have η = 1). In one
    dimension a pair cannot turn, so q itself moves on a straight line.

    Parameters
    ----------
    eta : float, default 1
        η, the weight of motion.
    lam : float, default 1
        λ, the weight of changing the distance between two cells.

    Examples
    --------
    >>> fusion = tpd.lagrangians.Fusion(eta=100, lam=10)
    """

    eta: float = 1.0
    lam: float = 1.0

    def __post_init__(self) -> None:
        settle_weights(self, eta=False, lam=True)

    @property
    def k(self) -> float:
        """k = (1 + 4λ/η)^(-1/2), the factor by which w turns more slowly than q."""
        return 1 / math.sqrt(1 + 4 * self.lam / self.eta)

    def action(self, x0: Floats, x1: Floats, y0: Floats, y1: Floats) -> Floats:
        """A = η ‖c₁ − c₀‖² + (η/4 + λ)(r₀² + r₁² − 2 r₀ r₁ cos kα)."""
        ends = Ends.of(x0, x1, y0, y1)
        if x0.shape[1] == 1:
            chord = ends.chord()
        else:
            plane = Plane.of(ends.q0, ends.q1)
            # The law of cosines, in the form that does not cancel when λ is large.
            turn = 4 * plane.r0 * plane.r1 * np.sin(self.k * plane.alpha / 2) ** 2
            chord = (plane.r1 - plane.r0) ** 2 + turn
        return self.eta * ends.drift() + (self.eta / 4 + self.lam) * chord

    def travel(self, x0: Floats, x1: Floats, y0: Floats, y1: Floats, t: Floats) -> TravellingPair:
        """With w = (1 − t) r₀ + t r₁ exp(ikα) as a complex number, r = |w| and θ = arg(w) / k."""
        if self.lam == 0 or x0.shape[1] == 1:
            return straight(x0, x1, y0, y1, t)
        ends = Ends.of(x0, x1, y0, y1)
        plane, k = Plane.of(ends.q0, ends.q1), self.k
        dw = plane.r1 * np.exp(1j * k * plane.alpha) - plane.r0
        w = plane.r0 + t * dw
        phase = np.angle(w)
        rate = dw * np.exp(-1j * phase)  # ṙ + i k r θ̇
        return ends.pair(t, *plane.polar(np.abs(w), phase / k, rate.real, rate.imag / k))

    def interaction(self, dim: int) -> Interaction | None:
        if self.lam == 0:
            return None
        return Distortion.on_line(self.lam) if dim == 1 else Distortion.fit(self.lam, self._turning)

    def _turning(self, alpha: Floats) -> Floats:
        """The h(α) of `Distortion`: 2 (1 − cos kα) + η/(2λ) (cos α − cos kα).

        It is what remains of the action after the kinetic energy of straight paths is taken off,
        and is computed in a form that does not cancel.
        """
        k = self.k
        one_minus_k = 4 * self.lam / self.eta * k**2 / (1 + k)
        sines = np.sin((1 + k) * alpha / 2) * np.sin(one_minus_k * alpha / 2)
        return 4 * np.sin(k * alpha / 2) ** 2 - self.eta / self.lam * sines
