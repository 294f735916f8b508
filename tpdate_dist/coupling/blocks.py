"""Which pairs of clusters a search scans."""

import numpy as np

from tpdate_dist.arrays import Bools, Floats, Ints
from tpdate_dist.coupling.levels import Level

_SCAN_ALL_BELOW = 2000**2


def near_blocks(level: Level, near: Ints) -> Bools:
    """The pairs in which the coarser level had a cheap edge."""
    blocks = near > 0
    if level.pairs <= _SCAN_ALL_BELOW:
        blocks[:] = True
    blocks[~blocks.any(axis=1)] = True
    blocks[:, ~blocks.any(axis=0)] = True
    return blocks


def widen(blocks: Bools, mean_reduced_costs: Floats) -> Bools:
    """Half as many pairs again: those whose mean is closest to their row's or column's best."""
    by_row = mean_reduced_costs - mean_reduced_costs.min(axis=1, keepdims=True)
    by_column = mean_reduced_costs - mean_reduced_costs.min(axis=0)
    distance = np.where(blocks, np.inf, np.minimum(by_row, by_column))
    added = min(np.count_nonzero(blocks) // 2, blocks.size - 1)
    return blocks | (distance <= np.partition(distance.ravel(), added)[added])
