"""Kinetic energy alone, which gives optimal transport."""

from dataclasses import dataclass

import numpy as np

from tpdate_dist.lagrangians.plane import dot
from tpdate_dist.lagrangians.protocol import TravellingPair, settle_weights
from tpdate_dist.numerics.arrays import Floats


@dataclass(frozen=True)
class Kinetic:
    """L = η/2 (‖ẋ‖² + ‖ẏ‖²). Each cell moves on a straight line, whatever its partner does.

    Parameters
    ----------
    eta : float, default 1
        η, the weight of motion.

    Examples
    --------
    >>> plain_transport = tpd.lagrangians.Kinetic(eta=100)
    """

    eta: float = 1.0

    def __post_init__(self) -> None:
        settle_weights(self, eta=True)

    def action(self, x0: Floats, x1: Floats, y0: Floats, y1: Floats) -> Floats:
        """η/2 (‖x₁ − x₀‖² + ‖y₁ − y₀‖²)."""
        dx, dy = np.subtract(x1, x0, dtype=float), np.subtract(y1, y0, dtype=float)
        return self.eta / 2 * (dot(dx, dx) + dot(dy, dy))

    def travel(self, x0: Floats, x1: Floats, y0: Floats, y1: Floats, t: Floats) -> TravellingPair:
        return straight(x0, x1, y0, y1, t)

    def interaction(self, dim: int) -> None:
        return None


def straight(x0: Floats, x1: Floats, y0: Floats, y1: Floats, t: Floats) -> TravellingPair:
    """Straight lines at constant speed. States in float32 stay in float32."""
    dtype = np.result_type(x0, x1, y0, y1, np.float32)
    dx, dy = np.subtract(x1, x0, dtype=dtype), np.subtract(y1, y0, dtype=dtype)
    time = np.asarray(t, dtype)[:, None]
    x, y = time * dx, time * dy
    x += x0
    y += y0
    return TravellingPair(x, y, dx, dy)
