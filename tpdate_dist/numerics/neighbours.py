"""The cells around a place."""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from tpdate_dist.numerics.arrays import Floats, Ints

RING = (
    6  # A spot of a hexagonal lattice has so many neighbours, and a cell in a plane about so many.
)


def nearest_others(positions: Floats, count: int = RING) -> Ints:
    """Each cell's nearest other cells, shape (n, min(count, n − 1)), also where cells coincide."""
    count = min(count, len(positions) - 1)
    near = KDTree(positions).query(positions, np.arange(1, count + 2))[1]
    itself = near == np.arange(len(positions))[:, None]
    return np.take_along_axis(near, np.argsort(itself, axis=1, kind="stable"), axis=1)[:, :count]


def averaging(near: Ints, cells: int) -> csr_array:
    """The matrix (places, cells) that averages over the cells that each row of `near` lists."""
    places, count = near.shape
    weights = np.full(near.size, 1 / max(count, 1), np.float32)
    return csr_array((weights, near.ravel(), count * np.arange(places + 1)), (places, cells))


def local_mean(positions: Floats, places: Floats, count: int) -> csr_array:
    """The matrix (places, cells) that averages over the `count` cells nearest to each place."""
    ranks = np.arange(1, min(count, len(positions)) + 1)
    return averaging(KDTree(positions).query(places, ranks)[1], len(positions))
