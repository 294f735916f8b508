"""Inner-product Gromov-Wasserstein."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.lagrangians.plane import Ends, Plane, dot, pair_from, ratio
from tpdate_dist.lagrangians.protocol import Interaction, Partners, TravellingPair, settle_weights
from tpdate_dist.lagrangians.terms import Remainder
from tpdate_dist.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class InnerProductGW:
    """L = λ |d/dt ⟨x, y⟩|², which depends on where the origin is.

    This fixes only ⟨x, y⟩ = ‖c‖² − ‖q‖²/4. `travel` follows the paper's Appendix D.2, in which
    ‖c‖² and ‖q‖² are each linear in t, and turns c and q at a steady rate.

    Parameters
    ----------
    lam : float, default 1
        λ, the weight of changing the inner product of two cells.

    Examples
    --------
    >>> angles_too = tpd.lagrangians.InnerProductGW(lam=100)
    """

    lam: float = 1.0

    def __post_init__(self) -> None:
        settle_weights(self, lam=False)

    def action(self, x0: Floats, x1: Floats, y0: Floats, y1: Floats) -> Floats:
        """λ (⟨x₁, y₁⟩ − ⟨x₀, y₀⟩)². On a line, x y must pass through 0 if both change sign."""
        before, after = dot(x0.astype(float), y0), dot(x1.astype(float), y1)
        change = after - before
        if x0.shape[1] == 1:
            both_cross = (dot(x0, x1) < 0) & (dot(y0, y1) < 0)
            change = np.where(both_cross, np.abs(before) + np.abs(after), change)
        return self.lam * change**2

    def travel(self, x0: Floats, x1: Floats, y0: Floats, y1: Floats, t: Floats) -> TravellingPair:
        if x0.shape[1] == 1:
            raise InputError(
                "In one dimension inner-product GW may have no path of least action, so no flow "
                "can be trained on it. Use straight paths, with "
                f"{Option('method', 'qot-straight')}."
            )
        ends = Ends.of(x0, x1, y0, y1)
        return pair_from(*_spiral(ends.c0, ends.c1, t), *_spiral(ends.q0, ends.q1, t))

    def interaction(self, dim: int) -> Interaction:
        return Remainder(self, 0.0) if dim == 1 else _SecondMoments(self.lam)


def _spiral(start: Floats, end: Floats, t: Floats) -> tuple[Floats, Floats]:
    """A vector whose squared length and whose angle are linear in t, and its velocity, (n, d)."""
    plane = Plane.of(start, end)
    r = np.sqrt((1 - t) * plane.r0**2 + t * plane.r1**2)
    dr = ratio(plane.r1**2 - plane.r0**2, 2 * r)
    return plane.polar(r, t * plane.alpha, dr, r * plane.alpha)


@dataclass(frozen=True)
class _SecondMoments:
    """The action is quadratic in (x₁, x₀), so its mean needs only the partners' second moments."""

    lam: float
    compiled: ClassVar[bool] = False

    def mean(self, x0: Floats, x1: Floats, rows: Ints, cols: Ints, partners: Partners) -> Floats:
        y = np.hstack([partners.y1, -partners.y0], dtype=float)
        moments = self.lam * (y.T * partners.weights) @ y
        cells = np.hstack([x1[cols], x0[rows]], dtype=float)
        return dot(cells @ moments, cells)
