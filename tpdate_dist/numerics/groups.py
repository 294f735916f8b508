"""Groups of similar cells, which stand in for a slice of any size."""

import numpy as np
from scipy.cluster.vq import vq
from scipy.sparse import csr_array

from tpdate_dist.numerics.arrays import Floats, Ints

LLOYD_STEPS = 6


def draw(cells: int, limit: int, seed: int) -> Ints:
    """Sorted indices of a random `limit` cells, or of all when there are no more."""
    if cells <= limit:
        return np.arange(cells)
    return np.sort(np.random.default_rng(seed).choice(cells, limit, replace=False))


def k_means(points: Floats, count: int, seed: int) -> Ints:
    """The group of each point. There are at most `count`, numbered from 0, and none is empty."""
    centres = points[draw(len(points), count, seed)]
    for _ in range(LLOYD_STEPS):
        groups = np.unique(vq(points, centres, check_finite=False)[0], return_inverse=True)[1]
        centres = group_means(points, groups)
    return groups


def group_means(values: Floats, groups: Ints) -> Floats:
    """The mean row of `values` (n, D) in each group."""
    shares = 1 / np.bincount(groups)[groups]
    return csr_array((shares, (groups, np.arange(len(groups))))) @ values


def squared_distances(left: Floats, right: Floats) -> Floats:
    """‖left_i − right_j‖², shape (n, m), for points near the origin."""
    result = left @ (-2 * right.T)
    result += np.square(left).sum(axis=1)[:, None]
    result += np.square(right).sum(axis=1)
    return result
