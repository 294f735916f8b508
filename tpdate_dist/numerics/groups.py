"""Samples, groups and blocks of cells, by which work on a slice of any size is bounded."""

from collections.abc import Callable

import numpy as np
from scipy.cluster.vq import vq
from scipy.sparse import csr_array

from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.numerics.threads import in_threads

LLOYD_STEPS = 6


def draw(cells: int, limit: int, seed: int) -> Ints:
    """Sorted indices of a random `limit` cells, or of all when there are no more."""
    if cells <= limit:
        return np.arange(cells)
    return np.sort(np.random.default_rng(seed).choice(cells, limit, replace=False))


def in_blocks(function: Callable[..., np.ndarray], *arrays: np.ndarray, rows: int) -> np.ndarray:
    """`function(*arrays)`, computed for so many `rows` at a time on the threads that are allowed.

    The function must treat each row by itself, and give one row for each.
    """
    if len(arrays[0]) <= rows:
        return function(*arrays)
    blocks = [[a[k : k + rows] for a in arrays] for k in range(0, len(arrays[0]), rows)]
    return np.concatenate(in_threads(lambda block: function(*block), blocks))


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
    """‖left_i − right_j‖², shape (n, m), for points near the origin. Far ones lose digits."""
    result = left @ (-2 * right.T)
    result += np.square(left).sum(axis=1)[:, None]
    result += np.square(right).sum(axis=1)
    return result
