"""How much of the flow's change a cell needs, to be like the cells of the other slice.

A plan uses up both slices. So where a type grows rarer, the flow turns some of its cells into
another type, although cells like them are still there. Drawing on both slices already changes the
composition, and such cells should stay as they are.

A cell's drift is its entropic barycentre in the other slice minus that in its own. It is 0 where
cells like it persist, in whatever number, and the shift of their mean where they have changed.
"""

import numpy as np

from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.numerics.groups import draw, in_blocks
from tpdate_dist.numerics.neighbours import nearby_together
from tpdate_dist.synthesis.regions import gaussian

# A barycentre weighs a cell by exp(−squared distance / EPSILON), where the features have a total
# variance of 1, and so do the positions. This averages over cells of one type, and does not reach
# another type.
EPSILON = 0.1
# Barycentres are taken over a sample of each slice. A type of 0.2% still has several cells in it.
REFERENCE_CELLS = 3000
# Cells are taken in blocks of neighbours. A reference cell is left out for a block if all its
# weights there are below exp(−_NEGLIGIBLE) of the largest, which holds for most of a tissue.
_CELLS_AT_ONCE, _NEGLIGIBLE = 128, 10
# The logarithm of a cell's weight for itself is 0, apart from float32's rounding. It is replaced.
_SAME_CELL, _NEVER = -1e-3, -1e30


def needed_share(own: Floats, reached: Floats, other: Floats, spatial: slice) -> Floats:
    """The share ⟨drift, change⟩ / ‖change‖² of each cell's change in features, held to [0, 1].

    Parameters
    ----------
    own
        (m, D), the states of one slice.
    reached
        (m, D), where the flow takes them by the time of the other slice.
    other
        (n, D), the states of that slice.
    spatial
        The columns of the position. All other columns count as features.

    Returns
    -------
    The shares (m,).
    """
    features = np.delete(np.arange(own.shape[1]), spatial)
    variances = (own.var(axis=0, dtype=float) + other.var(axis=0, dtype=float)) / 2
    scale = np.full(own.shape[1], (variances[features].sum() or 1) ** -0.5, np.float32)
    scale[spatial] = (variances[spatial].sum() or 1) ** -0.5
    centre = own.mean(axis=0)
    own, reached, other = ((states - centre) * scale for states in (own, reached, other))
    # In the other slice, a cell is looked for at the place that it reaches, with its old features.
    unchanged = own.copy()
    unchanged[:, spatial] = reached[:, spatial]
    order, drift = nearby_together(own[:, spatial]), np.empty_like(own)
    there = _barycentres(unchanged[order], other)
    drift[order] = there - _barycentres(own[order], own, others_only=True)
    change = reached - unchanged
    length = np.square(change).sum(axis=1)
    return np.clip((drift * change).sum(axis=1) / np.where(length > 0, length, 1), 0, 1)


def _barycentres(cells: Floats, among: Floats, *, others_only: bool = False) -> Floats:
    """For each of the `cells`, the weighted mean of the cells like it `among` those of a slice."""
    reference = among[draw(len(among), REFERENCE_CELLS, 0)]
    # With two more columns on each side, one matrix product gives −‖x − y‖² / EPSILON.
    left = np.column_stack([cells, np.square(cells).sum(axis=1), np.ones_like(cells[:, 0])])
    ones = np.ones_like(reference[:, 0])
    right = np.vstack([2 * reference.T, -ones, -np.square(reference).sum(axis=1)]) / EPSILON

    def weighted_means(block: Floats) -> Floats:
        logs = block @ right
        if others_only:
            sampled = np.flatnonzero(logs.max(axis=1) > _SAME_CELL)
            logs[sampled] = np.where(logs[sampled] > _SAME_CELL, _NEVER, logs[sampled])
        largest = logs.max(axis=1, keepdims=True)
        near = np.flatnonzero((logs >= largest - _NEGLIGIBLE).any(axis=0))
        weights = gaussian(largest - logs.take(near, axis=1))
        return weights @ reference[near] / weights.sum(axis=1, keepdims=True)

    return in_blocks(weighted_means, left, rows=_CELLS_AT_ONCE)
