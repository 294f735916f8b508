"""The prices of an auction for transport, and each row's candidate list of its best columns.

Prices never fall. So a row need only look at its list, until the best column there costs more
than the worst did when the list was made. No cost matrix is kept.
"""

from typing import NamedTuple

import numpy as np

from tpdate_dist.numerics import compiled
from tpdate_dist.numerics.arrays import Floats, Ints

CANDIDATES = 24  # A longer list is refreshed less often, but every bid reads all of it.
BLOCK = 64  # Columns in a box: enough to vectorise, and few enough for a tight bound.
ROUNDING = 1e-6  # A float32 cost that is summed again may differ by this share.
# Sums may be reordered, so that they vectorise. Infinities keep their meaning.
VECTORISED = {"contract", "reassoc", "nsz"}


class Market(NamedTuple):
    """Rows x (n, D) and blocks of columns y (blocks, D, BLOCK), with C_ij = ‖x_i − y_j‖².

    Block b lies in the box from `low[:, b]` to `high[:, b]`, and has no price below `floor[b]`.
    Row i lists the columns `listed[i]`, whose costs are `cost[i]`. No other column has a cost
    plus price below `limit[i]`. Prices (m,), floors and lists change in place. The last three
    are room for `refresh_candidates`.
    """

    x: Floats
    y: Floats
    low: Floats
    high: Floats
    floor: Floats
    price: Floats
    candidates: Ints
    cost: Floats
    limit: Floats
    values: Floats
    bounds: Floats
    costs: Floats

    def best_values(self) -> Floats:
        """A lower bound on min_j (C_ij + price_j) for each row, exact where its list is fresh."""
        return np.minimum((self.cost + self.price[self.candidates]).min(axis=1), self.limit)


def open_market(x: Floats, y: Floats, price: Floats) -> Market:
    """A market with every list still to be made. It is fastest with y (m, D) in `block_order`."""
    padded = np.pad(y.astype(np.float32), ((0, -len(y) % BLOCK), (0, 0)), mode="edge")
    blocks = padded.reshape(-1, BLOCK, y.shape[1])
    shape = len(x), min(CANDIDATES, len(y))
    return Market(
        x=np.ascontiguousarray(x, dtype=np.float32),
        y=blocks.transpose(0, 2, 1).copy(),
        low=blocks.min(axis=1).T.copy(),
        high=blocks.max(axis=1).T.copy(),
        floor=np.minimum.reduceat(price, np.arange(0, len(y), BLOCK)),
        price=price.copy(),
        candidates=np.zeros(shape, dtype=np.uint32),
        cost=np.full(shape, np.inf, dtype=np.float32),
        limit=np.full(len(x), -np.inf),
        values=np.empty(shape[1]),
        bounds=np.empty(len(blocks), dtype=np.float32),
        costs=np.empty(BLOCK, dtype=np.float32),
    )


def block_order(points: Floats) -> Ints:
    """An order in which each BLOCK points lie close together: the leaves of a k-d tree."""
    if len(points) <= BLOCK:
        return np.arange(len(points))
    order = np.argsort(points[:, points.var(axis=0).argmax()], kind="stable")
    halves = np.split(order, [BLOCK * max(round(len(points) / BLOCK / 2), 1)])
    return np.concatenate([half[block_order(points[half])] for half in halves])


@compiled.subroutine()
def refresh_candidates(market: Market, row: int) -> None:
    """Make a row's list afresh, from every block that could hold one of its best columns."""
    x, price, floor = market.x[row], market.price, market.floor
    candidates, cost = market.candidates[row], market.cost[row]
    # The old list is as long as the new, so nothing above its dearest column can be on it.
    values, bounds, costs = market.values, market.bounds, market.costs
    ceiling, dearest = -np.inf, 0.0
    for k in range(len(candidates)):
        ceiling = max(ceiling, cost[k] + price[candidates[k]])
        dearest = max(dearest, cost[k])
    for k in range(len(values)):
        values[k] = ceiling + ROUNDING * (abs(ceiling) + dearest) + 1e-30

    _box_distances(x, market.low, market.high, bounds)
    first, least = 0, np.inf
    for block in range(len(bounds)):
        if bounds[block] + floor[block] < least:
            first, least = block, bounds[block] + floor[block]
    for step in range(len(bounds)):
        block = first + step - (len(bounds) if first + step >= len(bounds) else 0)
        if bounds[block] + floor[block] >= values[-1]:
            continue
        _distances(x, market.y, block, costs)
        lowest, worst = np.inf, values[-1]
        for offset in range(min(BLOCK, len(price) - block * BLOCK)):
            column = np.uint64(block * BLOCK + offset)
            lowest = min(lowest, price[column])
            value = costs[offset] + price[column]
            if value < worst:
                k = len(candidates) - 1
                while k > 0 and values[k - 1] > value:
                    values[k], cost[k] = values[k - 1], cost[k - 1]
                    candidates[k] = candidates[k - 1]
                    k -= 1
                values[k], candidates[k], cost[k] = value, column, costs[offset]
                worst = values[-1]
        floor[block] = lowest
    market.limit[row] = values[-1] if len(candidates) < len(price) else np.inf


@compiled.subroutine(fastmath=VECTORISED)
def _box_distances(x: Floats, low: Floats, high: Floats, out: Floats) -> None:
    for block in range(len(out)):
        out[block] = 0
    for d in range(len(x)):
        for block in range(len(out)):
            beyond = max(low[d, block] - x[d], x[d] - high[d, block], np.float32(0))
            out[block] += beyond * beyond


@compiled.subroutine(fastmath=VECTORISED)
def _distances(x: Floats, y: Floats, block: int, out: Floats) -> None:
    """Four coordinates to a pass, because writing `out` sets the pace."""
    for j in range(len(out)):
        out[j] = 0
    whole = len(x) - len(x) % 4
    for d in range(0, whole, 4):
        x0, x1, x2, x3 = x[d], x[d + 1], x[d + 2], x[d + 3]
        for j in range(len(out)):
            a, b = x0 - y[block, d, j], x1 - y[block, d + 1, j]
            c, e = x2 - y[block, d + 2, j], x3 - y[block, d + 3, j]
            out[j] += a * a + b * b + c * c + e * e
    for d in range(whole, len(x)):
        x0 = x[d]
        for j in range(len(out)):
            a = x0 - y[block, d, j]
            out[j] += a * a
