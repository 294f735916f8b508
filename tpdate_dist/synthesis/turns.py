"""The order in which one slice's cells leave the tissue, and the other's enter it.

A random order would leave clumps and holes that no tissue has. This one is by kernel herding: at
each fraction u of the way, the next cell is the one that keeps

    (z − p)ᵀ K (z − p)

smallest, where z says which cells are present, and p is 1 − u for the earlier slice's cells and u
for the later's. K is a Gaussian in features times the sum of a Gaussian in space and a constant,
plus a repulsion between cells that would overlap. So every neighbourhood keeps its density and its
mix of cells. One order serves all times, which is why nearby times show nearly the same cells.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from tpdate_dist.numerics import compiled
from tpdate_dist.numerics.arrays import Bools, Floats, Ints
from tpdate_dist.numerics.groups import squared_distances
from tpdate_dist.numerics.threads import in_threads
from tpdate_dist.synthesis.regions import gaussian

# The Gaussian in space is as wide as the distance to this many cells. A much narrower one would
# keep cells of one type apart, and a much wider one would not see a tissue's layers.
NEIGHBOURS = 48
# The weight of the repulsion, where that Gaussian has 1. It gives drawn cells about the spacing of
# measured ones.
REPULSION = 0.3
# The constant beside that Gaussian. Without it, a rare type's scattered cells would not see one
# another, and would all leave at the same time.
COMPOSITION = 0.5
# The tissue is cut into tiles of at most this many cells, each with a dense K and an order of its
# own. A tile is much wider than the Gaussian, and its K stays in the processor's cache.
TILE = 1024


def thresholds(features: Floats, positions: Floats, later: Bools) -> Floats:
    """Order the cells of both slices by kernel herding.

    Parameters
    ----------
    features
        (n, k), of both slices' cells, with a total variance of 1.
    positions
        (n, d), all carried to the same time.
    later
        (n,), which cells are the later slice's.

    Returns
    -------
    For each cell, a threshold between 0 and 1. The cell is present while the share p of its slice
    is above that.
    """
    found = np.empty(len(later))

    def order(rows: Ints) -> None:
        turns, signs = np.full(len(rows), -1.0), np.where(later[rows], 1, -1).astype(np.float32)
        kernel = _kernel(features[rows], positions[rows])
        _herd(kernel, signs, (kernel @ signs).astype(float), np.zeros(len(rows)), turns)
        found[rows] = np.where(later[rows], turns, 1 - turns)

    in_threads(order, _tiles(positions, np.arange(len(later))))
    return found


def copies(expected: Floats, limits: Floats, groups: Ints) -> Ints:
    """Round each cell's `expected` number of copies (n,) up or down, keeping each group's total.

    Those cells are rounded up whose fraction exceeds their threshold in `limits` the most.
    """
    whole, share = np.divmod(expected, 1)
    found, margins = whole.astype(np.int64), log_odds(share) - log_odds(limits)
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        found[rows[np.argsort(-margins[rows], kind="stable")[: round(share[rows].sum())]]] += 1
    return found


def log_odds(shares: Floats) -> Floats:
    shares = np.clip(shares, 1e-12, 1 - 1e-12)
    return np.log(shares / (1 - shares))


def _tiles(positions: Floats, rows: Ints) -> Iterator[Ints]:
    if len(rows) <= TILE:
        yield rows
        return
    own = positions[rows]
    for half in np.array_split(rows[np.argsort(own[:, own.std(axis=0).argmax()])], 2):
        yield from _tiles(positions, half)


def _kernel(features: Floats, positions: Floats) -> Floats:
    """K (n, n) for the cells of one tile."""
    ranks = np.minimum([3, NEIGHBOURS + 1], len(positions))
    distances = KDTree(positions).query(positions[::8], ranks)[0]
    spacing, reach = (float(d) or 1.0 for d in np.median(distances, axis=0))
    x, s = ((v - v.mean(axis=0)).astype(np.float32) for v in (features, positions / reach))
    apart = squared_distances(s, s)
    kernel = gaussian(squared_distances(x, x)) * (gaussian(apart.copy()) + np.float32(COMPOSITION))
    kernel += np.float32(REPULSION) * gaussian(apart * np.float32((reach / spacing) ** 2))
    return kernel


@compiled.kernel()
def _herd(kernel: Floats, signs: Floats, whole: Floats, done: Floats, turns: Floats) -> None:
    """Fill `turns` with the fraction u at which each cell leaves (sign −1) or enters (sign 1).

    K (z − p) is `done` − u · `whole`, where `whole` is K times the signs, and `done` is the part of
    that sum for the cells that have had their turn. The slices take turns in proportion to their
    sizes. `turns` starts at −1, which marks a cell that is still waiting.
    """
    n, entering, left, entered = len(signs), 0, 0, 0
    for i in range(n):
        entering += signs[i] > 0
    for _ in range(n):
        next_out, next_in = (left + 0.5) / (n - entering), (entered + 0.5) / entering
        sign, u = (1, next_in) if next_in < next_out else (-1, next_out)
        best, lowest = 0, np.inf
        for i in range(n):
            cost = sign * (done[i] - u * whole[i])
            if cost < lowest and turns[i] < 0 and signs[i] == sign:
                best, lowest = i, cost
        turns[best] = u
        entered += sign > 0
        left += sign < 0
        for i in range(n):
            done[i] += sign * kernel[best, i]
