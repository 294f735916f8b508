"""Means over regions of a tissue, in time linear in its cells."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.numerics.groups import group_means, squared_distances

# Of the tissue's radius. Bending and growth are smooth on this scale. What the flow does within it
# is mostly to trade one type of cell for another, which tears solid tissue.
MOTION_WIDTH = 0.25
ANCHORS = 512  # Groups of neighbouring cells. Each is much narrower than a region.
_STRAYS = 0.01  # The share of cells that may lie far out without adding to the radius.
_CHUNK = 4096


def in_radii(positions: Floats) -> Floats:
    """Positions about their centre, in units of their root mean square distance from it."""
    centred = positions - positions.mean(axis=0, dtype=float)
    squares = np.square(centred).sum(axis=1)
    return centred / (np.sqrt(np.minimum(squares, np.quantile(squares, 1 - _STRAYS)).mean()) or 1)


def regional_mean(positions: Floats, values: Floats, kernel: Callable[[Floats], Floats]) -> Floats:
    """The mean of `values` (n, k) around each cell, weighted by `kernel` of the squared distance.

    The distance is in radii of the tissue.
    """
    s = in_radii(positions).astype(np.float32)
    seeds = KDTree(s).indices[:: -(-len(s) // ANCHORS)]
    groups = np.unique(KDTree(s[seeds]).query(s)[1], return_inverse=True)[1]
    anchors, means = (group_means(v, groups).astype(np.float32) for v in (s, values))
    sizes, found = np.bincount(groups).astype(np.float32), []
    for start in range(0, len(s), _CHUNK):
        weights = kernel(squared_distances(s[start : start + _CHUNK], anchors)) * sizes
        found.append(weights @ means / weights.sum(axis=1, keepdims=True))
    return np.concatenate(found)


def smooth_motion(positions: Floats, shifts: Floats) -> Floats:
    """The `shifts` (n, k) of cells as a motion of their tissue.

    That is their affine fit to the `positions` (n, d), plus the regional mean of the rest.
    """
    design = np.column_stack([in_radii(positions), np.ones(len(positions))])
    affine = design @ np.linalg.lstsq(design, shifts, rcond=1e-4)[0]
    rest = regional_mean(positions, shifts - affine, lambda d: gaussian(d / (2 * MOTION_WIDTH**2)))
    return affine + rest


def gaussian(squares: Floats) -> Floats:
    """exp(−squares), in place. It is cut off where float32 would turn subnormal, which is slow."""
    return np.exp(-np.clip(squares, 0, 30, out=squares), out=squares)
