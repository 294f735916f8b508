"""Whether a motion folds a tissue over, or presses it flat."""

import numpy as np
from scipy.spatial import KDTree

from tpdate_dist.numerics.arrays import Floats

# The motion is looked at after these fractions of the way.
FRACTIONS = (0.25, 0.5, 0.75)
# A tissue counts as flattened if it has less than this share of its width halfway. Straight paths
# through a quarter turn keep 0.71, and so do cells that all go to random partners.
LEAST_WIDTH = 0.65
# A region counts as folded if it is turned over, or has less than this share of its width halfway.
LEAST_STRETCH = 0.3
MOST_FOLDED = 0.25  # This share of the regions may be folded by chance.
FEWEST_CELLS = 30
# The number of regions, which overlap, and the share of the cells in each.
_REGIONS, _REGION_SHARE = 64, 0.2


def kept_width(start: Floats, halfway: Floats, end: Floats) -> float:
    """How much of its width a tissue keeps halfway, from three sets of positions (cells, d).

    Each principal axis is compared with the end that is narrower along it, and the least share
    counts. An axis along which an end is flat is left out.
    """
    first, middle, last = (_widths(positions) for positions in (start, halfway, end))
    narrower = np.minimum(first, last)
    solid = narrower > 1e-3 * narrower.max()
    return float(np.min(middle[solid] / narrower[solid], initial=1))


def folded_share(start: Floats, stages: Floats, end: Floats) -> float:
    """The share of regions that are folded on the way.

    The cells at `start` (n, d) are at `stages` (3, n, d) after the FRACTIONS of the way to a slice
    with the positions `end`. A region's motion is its affine fit.
    """
    count, dim = max(round(_REGION_SHARE * len(start)), FEWEST_CELLS // 2), start.shape[1]
    near = KDTree(start).query(start[:: -(-len(start) // _REGIONS)], count)[1]
    own = start[near] - start[near].mean(axis=1, keepdims=True)
    jacobians = np.eye(dim) + np.linalg.pinv(own, rcond=0.05) @ (stages - start)[:, near]
    # A tissue that really shrinks may have thin regions without being folded.
    shrinkage = np.min((_widths(end) + 1e-12) / (_widths(start) + 1e-12), initial=1)
    thinnest = np.linalg.svd(jacobians[1], compute_uv=False)[:, -1]
    turned = (np.linalg.det(jacobians) < 0).any(axis=0)
    return float(np.mean(turned | (thinnest < LEAST_STRETCH * shrinkage)))


def _widths(positions: Floats) -> Floats:
    centred = positions - positions.mean(axis=0, dtype=float)
    return np.linalg.svd(centred, compute_uv=False) / np.sqrt(len(positions))
