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

from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, logit

from tpdate_dist.numerics.arrays import Bools, Floats
from tpdate_dist.numerics.neighbours import RING, local_mean
from tpdate_dist.synthesis.regions import regional_mean

# The width of a region, in radii of the tissue. Its kernel has a heavy tail, so that it also
# reaches across a wider band.
WIDTH = 0.2
# The slices are compared at each place by a ratio of variances, as in an F test. It is 1 if they
# are alike, and unrelated fine patterns of one tissue raise it to about this. A border needs more.
CHANCE = 5.0
# The strength s is STRENGTH · (ratio − CHANCE) / noise. With half of this, a wide band frays.
STRENGTH = 2.0
# The least noise, as a share of the features' variance. Features that are labels have none.
_LEAST_NOISE = 0.05
_NEWTON_STEPS, _SETTLED = 40, 1e-5


class Borders(NamedTuple):
    """At the place of each of n cells: the `contrast` D, the `lean` ⟨D, F⟩ and the `strength` s."""

    contrast: Floats
    lean: Floats
    strength: Floats

    @classmethod
    def between(cls, features: Floats, positions: Floats, later: Bools) -> Self:
        """Compare the two slices at the place of each cell.

        Parameters
        ----------
        features
            (n, k), of both slices' cells, with a total variance of 1.
        positions
            (n, d), all carried to the same time.
        later
            (n,), which cells are the later slice's.
        """
        means = [local_mean(positions[side], positions, RING) for side in (~later, later)]
        first, second = means[0] @ features[~later], means[1] @ features[later]
        contrast = second - first
        residual = features - np.where(later[:, None], second, first)
        squares = np.column_stack([np.square(own).sum(axis=1) for own in (contrast, residual)])
        for _ in range(3):  # Average both over about three rings of cells.
            squares = (means[0] @ squares[~later] + means[1] @ squares[later]) / 2
        noise = squares[:, 1] * RING / (RING - 1) + _LEAST_NOISE
        # Noise alone would give two means of RING cells a squared distance of 2 · noise / RING.
        ratio = squares[:, 0] / (2 * noise / RING)
        strength = STRENGTH * np.maximum(ratio - CHANCE, 0.01) / noise
        region = regional_mean(positions, (first + second) / 2, lambda d: (d + WIDTH**2) ** -2)
        return cls(contrast, (contrast * region).sum(axis=1), strength.astype(float))

    def shares(self, u: float) -> Floats:
        """The later slice's share w (n,) of each place, at the fraction `u` of the interval.

        The two conditions on w say that the gradient of a convex function of (μ, ν) is 0, so
        Newton's method finds them. `mu` holds μ and then ν.
        """
        design, s = np.column_stack([self.contrast, np.ones(len(self.lean))]), self.strength
        # A penalty on μ lets the composition be off by its sampling error. Without it, μ would
        # follow the noise.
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
