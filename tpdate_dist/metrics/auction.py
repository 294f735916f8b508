"""One phase of the auction algorithm for transport, after Bertsekas and Castañón.

A row bids for its best column with all its unplaced mass, raising the price until its second
choice would be better by ε. A full column hands back its lowest bids, and the lowest that it
keeps is its price. At the end all mass lies within ε of its row's best column.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from tpdate_dist.arrays import Floats, Ints
from tpdate_dist.metrics.market import Market, relist

END = -1
# Making a list takes about as long as this many bids.
RELIST_WORK = 20


class Lots(NamedTuple):
    """Accepted bids, as one linked list for each column, lowest bid first.

    Column j's list begins at `after[j]`, and that of the unused entries at `after[m]`.
    """

    row: Ints
    column: Ints
    units: Ints
    bid: Floats
    after: Ints


def run_auction(
    market: Market, supply: Ints, capacity: Ints, epsilon: float, patience: float = np.inf
) -> tuple[Ints, Ints, Ints, float]:
    """Place `supply` (n,) in `capacity` (m,), whole numbers of equal sum, and raise the prices.

    ε doubles whenever the work of `patience` bids has passed. Returns the plan's rows, columns
    and units, and the last ε.
    """
    size = 6 * (len(supply) + len(capacity))
    while True:
        row, column, units = np.zeros((3, size), dtype=np.int64)
        lots = Lots(row, column, units, np.zeros(size), np.arange(1, size + 1))
        lots.after[: len(capacity)] = lots.after[-1] = END
        done, epsilon = _sell(market, lots, supply.copy(), capacity.copy(), epsilon, patience)
        if done:
            held = units > 0
            return row[held], column[held], units[held], epsilon
        size *= 2


@njit(cache=True, nogil=True)
def _sell(
    market: Market, lots: Lots, unplaced: Ints, room: Ints, epsilon: float, patience: float
) -> tuple[bool, float]:
    """Bid until all is placed, or return False when `lots` has no entry left."""
    n, unused = len(unplaced), len(room)
    price, listed, cost, limit = market.price, market.listed, market.cost, market.limit
    rows, columns, units, bids, after = lots
    queue, head, waiting, work = np.arange(n), 0, n, 0
    while waiting:
        row = queue[head]
        best, second, column = np.inf, limit[row], 0
        for k in range(listed.shape[1]):
            value = cost[row, k] + price[listed[row, k]]
            second = min(second, max(best, value))
            if value < best:
                best, column = value, listed[row, k]
        if best > limit[row]:
            relist(market, row)
            work += RELIST_WORK
            continue
        head, waiting, work = (head + 1) % n, waiting - 1, work + 1
        if work > patience:
            epsilon, work = 2 * epsilon, 0

        # The new bid also covers what the row already holds of this column.
        before = column
        while after[before] != END and rows[after[before]] != row:
            before = after[before]
        if after[before] == END:
            before = unused
        lot = after[before]
        if lot == END:
            return False, epsilon
        after[before] = after[lot]
        rows[lot], columns[lot], bids[lot] = row, column, price[column] + second - best + epsilon
        units[lot] += unplaced[row]
        room[column] -= unplaced[row]
        unplaced[row] = 0
        before = column
        while after[before] != END and bids[after[before]] <= bids[lot]:
            before = after[before]
        after[lot], after[before] = after[before], lot

        while room[column] < 0:
            lot = after[column]
            returned = min(units[lot], -room[column])
            if unplaced[rows[lot]] == 0:
                queue[(head + waiting) % n] = rows[lot]
                waiting += 1
            unplaced[rows[lot]] += returned
            units[lot] -= returned
            room[column] += returned
            if units[lot] == 0:
                after[column], after[lot], after[unused] = after[lot], after[unused], lot
        if room[column] == 0:
            price[column] = bids[after[column]]
    return True, epsilon
