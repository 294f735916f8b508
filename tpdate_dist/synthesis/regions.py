"""Means over regions of a tissue, in time linear in its cells."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.numerics.groups import group_means, in_blocks, squared_distances
from tpdate_dist.numerics.neighbours import nearest

# Motion is averaged with a Gaussian of this width, in radii of the tissue. Bending and growth are
# smooth on that scale. On a finer one the flow mostly trades one type of cell for another, which
# tears solid tissue.
MOTION_WIDTH = 0.25
# A mean is taken over this many groups of neighbouring cells, each much narrower than a region.
ANCHORS = 512
_STRAYS = 0.01  # The share of cells that may lie far out without adding to the tissue's radius.
_CELLS_AT_ONCE = 512


def in_radii(positions: Floats) -> Floats:
    """Positions about their centre, in units of their root mean square distance from it."""
    centred = positions - positions.mean(axis=0, dtype=float)
    squares = np.square(centred).sum(axis=1)
    return centred / (np.sqrt(np.minimum(squares, np.quantile(squares, 1 - _STRAYS)).mean()) or 1)


def regional_mean(positions: Floats, values: Floats, kernel: Callable[[Floats], Floats]) -> Floats:
    """The weighted mean (n, k) of `values` (n, k) around each of the `positions` (n, d).

    `kernel` gives the weights from squared distances, which are in radii of the tissue.
    """
    s = in_radii(positions).astype(np.float32)
    seeds = KDTree(s).indices[:: -(-len(s) // ANCHORS)]
    groups = np.unique(nearest(s[seeds], s, 1)[:, 0], return_inverse=True)[1]
    anchors, means = (group_means(v, groups).astype(np.float32) for v in (s, values))
    sizes = np.bincount(groups).astype(np.float32)

    def weighted_means(places: Floats) -> Floats:
        weights = kernel(squared_distances(places, anchors)) * sizes
        return weights @ means / weights.sum(axis=1, keepdims=True)

    return in_blocks(weighted_means, s, rows=_CELLS_AT_ONCE)


def smooth_motion(positions: Floats, shifts: Floats) -> Floats:
    """Replace the `shifts` (n, k) of single cells by the smooth motion (n, k) of their tissue.

    That is the shifts' affine fit to the `positions` (n, d), plus the regional mean of the rest.
    """
    design = np.column_stack([in_radii(positions), np.ones(len(positions))])
    affine = design @ np.linalg.lstsq(design, shifts, rcond=1e-4)[0]
    rest = regional_mean(positions, shifts - affine, lambda d: gaussian(d / (2 * MOTION_WIDTH**2)))
    return affine + rest


def gaussian(squares: Floats) -> Floats:
    """exp(−squares), in place. It is cut off where float32 would turn subnormal, which is slow."""
    np.clip(squares, 0, 30, out=squares)
    return np.exp(np.negative(squares, out=squares), out=squares)
