"""Gromov-Wasserstein, alone and in a static sum with optimal transport."""

from dataclasses import dataclass

from tpdate_dist.lagrangians.distortion import Distortion
from tpdate_dist.lagrangians.kinetic import Kinetic, straight
from tpdate_dist.lagrangians.plane import Ends, Plane, norm, ratio
from tpdate_dist.lagrangians.protocol import Interaction, TravellingPair, settle_weights
from tpdate_dist.numerics.arrays import Floats


@dataclass(frozen=True)
class GromovWasserstein:
    """L = λ |d/dt ‖x − y‖|².

    This fixes only the distance, r = (1 − t) r₀ + t r₁. Of the paths that have it, `travel` takes
    the one that the fusion tends to as η → 0 (the paper's Theorem 4.4). In one dimension q moves
    on a straight line.

    Parameters
    ----------
    lam : float, default 1
        λ, the weight of changing the distance between two cells.

    Examples
    --------
    >>> shape_only = tpd.lagrangians.GromovWasserstein(lam=100)
    """

    lam: float = 1.0

    def __post_init__(self) -> None:
        settle_weights(self, lam=False)

    def action(self, x0: Floats, x1: Floats, y0: Floats, y1: Floats) -> Floats:
        """λ (r₁ − r₀)², or λ (q₁ − q₀)² in one dimension."""
        ends = Ends.of(x0, x1, y0, y1)
        if x0.shape[1] == 1:
            return self.lam * ends.chord()
        return self.lam * (norm(ends.q1) - norm(ends.q0)) ** 2

    def travel(self, x0: Floats, x1: Floats, y0: Floats, y1: Floats, t: Floats) -> TravellingPair:
        """r = (1 − t) r₀ + t r₁ and θ = α t r₁ / r, so that r θ̇ = α r₀ r₁ / r."""
        if x0.shape[1] == 1:
            return straight(x0, x1, y0, y1, t)
        ends = Ends.of(x0, x1, y0, y1)
        plane = Plane.of(ends.q0, ends.q1)
        r = plane.r0 + t * (plane.r1 - plane.r0)
        sweep = plane.alpha * ratio(plane.r1, r)
        return ends.pair(t, *plane.polar(r, t * sweep, plane.r1 - plane.r0, plane.r0 * sweep))

    def interaction(self, dim: int) -> Interaction:
        return Distortion.on_line(self.lam) if dim == 1 else Distortion(self.lam)


@dataclass(frozen=True)
class StaticFusion:
    """The cost η OT + λ GW of FGW-CFM (Appendix B.7), with straight paths that do not attain it."""

    eta: float
    lam: float

    def __post_init__(self) -> None:
        settle_weights(self, eta=True, lam=False)

    def action(self, x0: Floats, x1: Floats, y0: Floats, y1: Floats) -> Floats:
        ends = (x0, x1, y0, y1)
        return Kinetic(self.eta).action(*ends) + GromovWasserstein(self.lam).action(*ends)

    def travel(self, x0: Floats, x1: Floats, y0: Floats, y1: Floats, t: Floats) -> TravellingPair:
        return straight(x0, x1, y0, y1, t)

    def interaction(self, dim: int) -> Interaction:
        return GromovWasserstein(self.lam).interaction(dim)
