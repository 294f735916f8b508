"""How much of the flow's change a cell needs, to be like the cells of the other slice.

A plan uses up both slices. So where a type grows rarer, the flow turns some of its cells into
another type, although cells like them are still there. Drawing on both slices already changes the
composition, and such cells should stay as they are.

A cell's drift is its entropic barycentre in the other slice minus that in its own. It is 0 where
cells like it persist, in whatever number, and the shift of their mean where they have changed.
"""

import numpy as np

from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.numerics.groups import draw, squared_distances

# Of the barycentres, where features and positions each have a variance of 1: wide enough to average
# over cells of one type, and too narrow to reach another type.
EPSILON = 0.1
REFERENCE_CELLS = 3000  # of each slice. A type of 0.2% still has several.
_CHUNK = 128  # Its distances to the reference cells stay in the cache.
_SAME_CELL = 1e-4  # a squared distance that is only float32's rounding


def needed_share(own: Floats, reached: Floats, other: Floats, spatial: slice) -> Floats:
    """For each of the `own` states, the part of its change that lies along its drift, 0 to 1.

    The flow takes `own` to `reached`, at the time of the `other` slice's states.
    """
    features = np.delete(np.arange(own.shape[1]), spatial)
    variances = (own.var(axis=0, dtype=float) + other.var(axis=0, dtype=float)) / 2
    scale = np.full(own.shape[1], (variances[features].sum() or 1) ** -0.5, np.float32)
    scale[spatial] = (variances[spatial].sum() or 1) ** -0.5
    centre = own.mean(axis=0)
    own, reached, other = ((states - centre) * scale for states in (own, reached, other))
    here, there = (cells[draw(len(cells), REFERENCE_CELLS, 0)] for cells in (own, other))

    shares = np.empty(len(own), np.float32)
    for start in range(0, len(own), _CHUNK):
        rows = slice(start, start + _CHUNK)
        unchanged = own[rows].copy()
        unchanged[:, spatial] = reached[rows, spatial]
        drift = _barycentres(unchanged, there) - _barycentres(own[rows], here, others_only=True)
        change = reached[rows] - unchanged
        length = np.square(change).sum(axis=1)
        shares[rows] = (drift * change).sum(axis=1) / np.where(length > 0, length, 1)
    return np.clip(shares, 0, 1)


def _barycentres(cells: Floats, reference: Floats, *, others_only: bool = False) -> Floats:
    costs = squared_distances(cells, reference)
    if others_only:
        costs[costs < _SAME_CELL] = costs.max()
    costs -= costs.min(axis=1, keepdims=True)
    costs /= -EPSILON
    weights = np.exp(np.maximum(costs, -30, out=costs), out=costs)
    return weights @ reference / weights.sum(axis=1, keepdims=True)
