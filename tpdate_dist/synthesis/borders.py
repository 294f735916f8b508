"""Where two slices hold different domains, the border between them moves and stays sharp.

An even mix would fill the band between the two borders with salt and pepper. Instead, each place
leans to the slice whose cells there are more like the region around it. With D the later slice's
local mean features minus the earlier's, and F the regional mean of both, the later slice has the
share w of a place, where

    logit w = logit u + s (⟨D, F + μ⟩ + ν).

μ and ν are such that Σ (w − u) D = 0 and Σ (w − u) = 0, so the composition is that of an even mix,
and the border crosses the band as u goes from 0 to 1. The strength s is high where the two slices
differ by far more than their cells' noise explains. Elsewhere w stays near u.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import expit, logit

from tpdate_dist.numerics.arrays import Bools, Floats
from tpdate_dist.numerics.neighbours import RING, local_mean
from tpdate_dist.synthesis.regions import regional_mean

# Of the tissue's radius. The kernel has a heavy tail, so that it reaches across a wide band too.
WIDTH = 0.2
# The F statistic of two like slices is 1. Unrelated fine patterns of one tissue reach several
# times that, and leaning to one of those would cost accuracy and move no border.
CHANCE = 5.0
# s is this times the F statistic's excess, over the noise. With half of it a wide band frays.
STRENGTH = 2.0
_LEAST_NOISE = 0.05  # Of the features' variance. Labels in place of genes may have none.
_NEWTON_STEPS, _SETTLED = 40, 1e-5


@dataclass(frozen=True, eq=False)
class Borders:
    """At each cell's place: the `contrast` D (n, k), the `lean` ⟨D, F⟩ and the `strength` s."""

    contrast: Floats
    lean: Floats
    strength: Floats

    @classmethod
    def between(cls, features: Floats, positions: Floats, later: Bools) -> Self:
        """The `features` (n, k) have a variance of 1, and all `positions` are in one frame."""
        means = [local_mean(positions[side], positions, RING) for side in (~later, later)]
        first, second = means[0] @ features[~later], means[1] @ features[later]
        contrast = second - first
        spreads = np.column_stack(
            [
                np.square(own).sum(axis=1)
                for own in (contrast, features - np.where(later[:, None], second, first))
            ]
        )
        for _ in range(3):
            spreads = (means[0] @ spreads[~later] + means[1] @ spreads[later]) / 2
        noise = spreads[:, 1] * RING / (RING - 1) + _LEAST_NOISE
        # The F statistic of the two slices' local means, over about three rings of cells.
        unlike = spreads[:, 0] / (2 * noise / RING)
        strength = STRENGTH * np.maximum(unlike - CHANCE, 0.01) / noise
        region = regional_mean(positions, (first + second) / 2, lambda d: (d + WIDTH**2) ** -2)
        return cls(contrast, (contrast * region).sum(axis=1), strength.astype(float))

    def shares(self, u: float) -> Floats:
        """w at each cell. Newton's method finds μ and ν, which minimise a convex function."""
        design, s = np.column_stack([self.contrast, np.ones(len(self.lean))]), self.strength
        # The composition may be off by its sampling error. To do better, μ would follow the noise.
        slack = 4 * u * (1 - u) * np.sqrt(len(s))

        def odds(mu: Floats) -> Floats:
            return logit(u) + s * (self.lean + design @ mu)

        def loss(mu: Floats) -> float:
            own = odds(mu)
            return float(((np.logaddexp(0, own) - u * own) / s).sum() + slack * mu @ mu / 2)

        mu = np.zeros(design.shape[1])
        for _ in range(_NEWTON_STEPS):
            w, before = expit(odds(mu)), loss(mu)
            slope = (w - u) @ design + slack * mu
            curvature = (design.T * (s * w * (1 - w))) @ design + slack * np.eye(len(mu))
            step = np.linalg.solve(curvature, -slope)
            if -slope @ step < _SETTLED * slack:
                break
            while loss(mu + step) > before:
                step /= 2
            mu += step
        return expit(odds(mu))
