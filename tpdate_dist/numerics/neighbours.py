"""The cells around a place."""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.numerics.groups import in_blocks

# A spot of a hexagonal lattice has six neighbours, and a cell in a plane has about as many.
RING = 6
_AT_ONCE = 8192  # Each thread searches around this many places at a time.


def nearby_together(places: Floats) -> Ints:
    """An order of the `places` (n, d) in which those that follow one another are mostly close."""
    return _tree(places, leafsize=64).indices


def nearest(positions: Floats, places: Floats, count: int) -> Ints:
    """The `count` cells nearest to each place, the nearest first, or all if there are fewer."""
    tree, ranks = _tree(positions, leafsize=16), np.arange(1, min(count, len(positions)) + 1)
    # The search is twice as fast if one place follows another that is close to it.
    order = tree.indices if places is positions else nearby_together(places)
    near = np.empty((len(places), len(ranks)), np.int64)
    near[order] = in_blocks(lambda own: tree.query(own, ranks)[1], places[order], rows=_AT_ONCE)
    return near


def nearest_others(positions: Floats, count: int = RING) -> Ints:
    """Each cell's nearest other cells, shape (n, min(count, n − 1)), also where cells coincide."""
    near = nearest(positions, positions, count + 1)
    itself = near == np.arange(len(positions))[:, None]
    return np.take_along_axis(near, np.argsort(itself, axis=1, kind="stable"), axis=1)[:, :-1]


def averaging(near: Ints, cells: int) -> csr_array:
    """The matrix (places, cells) that averages over the cells that each row of `near` lists."""
    places, count = near.shape
    weights = np.full(near.size, 1 / max(count, 1), np.float32)
    return csr_array((weights, near.ravel(), count * np.arange(places + 1)), (places, cells))


def local_mean(positions: Floats, places: Floats, count: int) -> csr_array:
    """The matrix (places, cells) that averages over the `count` cells nearest to each place."""
    return averaging(nearest(positions, places, count), len(positions))


def _tree(points: Floats, leafsize: int) -> KDTree:
    """Cut at midpoints, it is built in under half the time, and is searched just as fast."""
    return KDTree(points, leafsize, balanced_tree=False, compact_nodes=False)
