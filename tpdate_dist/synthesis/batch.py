"""What two sections differ by in like cells, which is their batch and not their composition."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.numerics.groups import squared_distances
from tpdate_dist.synthesis.regions import gaussian

# The width of the matching kernel, as a share of the features' total variance. It averages over
# cells of one type, and does not reach another type.
EPSILON = 0.1
ROUNDS = 5  # Each round matches the cells again, with the offset found so far taken off.
# The ridge of the slope's regression, as a share of a feature's mean variance. It keeps the slope
# at 0 in directions where the matched cells do not vary.
_RIDGE = 0.1
# This share of a gene's two means is added to each before their geometric mean is taken. So a gene
# that one section lacks fades out, and does not vanish at once.
_FLOOR = 0.02


@dataclass(frozen=True, eq=False)
class Batch:
    """The affine map of the features that takes one section's cells to their likes in the other.

    A cell at x in the earlier section would be at x + `offset` + (m − `centre`) `slope` in the
    later, where m = x + `offset` / 2. `offset` and `centre` are (k,), and `slope` is (k, k).
    `weights` has, for each section, the share of each cell in the matching.
    """

    offset: Floats
    centre: Floats
    slope: Floats
    weights: tuple[Floats, Floats]

    @classmethod
    def between(cls, earlier: Floats, later: Floats) -> Self:
        """From samples (n, k) and (m, k) of the features. An offset within noise counts as 0.

        Two cells are matched as far as each is among the other's nearest. A type that one section
        lacks therefore counts for nothing, and one that is rarer there counts equally in both.
        """
        variance = (earlier.var(axis=0).sum() + later.var(axis=0).sum()) / 2 or 1.0
        x, y = ((cells - earlier.mean(axis=0)).astype(np.float32) for cells in (earlier, later))
        offset = np.zeros(x.shape[1], np.float32)
        for _ in range(ROUNDS):
            pairs = _mutual(squared_distances(x + offset, y) / np.float32(EPSILON * variance))
            a, b = pairs.sum(axis=1), pairs.sum(axis=0)
            offset = b @ y - a @ x
        x, y, centre = x - a @ x, y - b @ y, (a @ earlier + b @ later) / 2
        xx, yy, xy = (x.T * a) @ x, (y.T * b) @ y, x.T @ (pairs @ y)
        if offset @ offset <= 2 * variance * (a @ a + b @ b):
            return cls(0 * offset, centre, np.zeros(xx.shape, np.float32), (a, b))
        # Regress the matched cells' difference y − x on their midpoint (x + y) / 2.
        ridge = _RIDGE * variance / x.shape[1] * np.eye(x.shape[1])
        slope = np.linalg.solve((xx + yy + xy + xy.T) / 4 + ridge, (yy - xx + xy - xy.T) / 2)
        return cls(offset, centre, slope.astype(np.float32), (a, b))

    def change(self, features: Floats, *, later: bool) -> Floats:
        """What the `features` of one section's cells would gain in the other section."""
        sign = -1 if later else 1
        return sign * (self.offset + (features + sign * self.offset / 2 - self.centre) @ self.slope)


def genes_differ(means: Floats, errors: Floats) -> bool:
    """Whether two sections' `means` differ by far more than their squared `errors` explain.

    Both are (2, genes). A batch may show here alone, if the features were corrected or normalised.
    """
    noise = errors.sum(axis=0)
    ratios = np.square(means[1] - means[0])[noise > 0] / noise[noise > 0]
    # Noise alone gives the ratios a mean of 1, give or take √(2 / genes).
    return bool(len(ratios) and ratios.mean() > 2 + 3 * np.sqrt(2 / len(ratios)))


def gene_levels(means: Floats, errors: Floats, u: float, *, amounts: bool) -> Floats:
    """What each gene's mean gains in the two sections, (2, genes), to reach the level at `u`.

    `means` and their squared standard `errors` are (2, genes). A batch multiplies `amounts`, so
    their level is the geometric mean. A gain is shrunk by the share that noise explains.
    """
    level = (1 - u) * means[0] + u * means[1]
    if amounts:
        floor = _FLOOR * means.sum(axis=0)
        level = (means[0] + floor) ** (1 - u) * (means[1] + floor) ** u - floor
    squares = np.maximum(np.square(means[1] - means[0]), 1e-30)
    return (level - means) * np.maximum(1 - errors.sum(axis=0) / squares, 0)


def _mutual(costs: Floats) -> Floats:
    """The matching √(P(j | i) P(i | j)), scaled to sum to 1, where P goes with exp(−`costs`)."""
    pairs = np.ones_like(costs)
    for axis in (0, 1):
        weights = gaussian(costs - costs.min(axis=axis, keepdims=True))
        pairs *= np.sqrt(weights / weights.sum(axis=axis, keepdims=True))
    return pairs / pairs.sum()
