"""One phase of the auction algorithm for transport, after Bertsekas and Castañón.

A row bids for its best column with all its unplaced mass, raising the price until its second
choice would be better by ε. A full column hands back its lowest bids, and the lowest that it
keeps is its price. At the end all mass lies within ε of its row's best column.
"""

from typing import NamedTuple

import numpy as np

from tpdate_dist.metrics.market import Market, refresh_candidates
from tpdate_dist.numerics import compiled
from tpdate_dist.numerics.arrays import Floats, Ints

END = -1
REFRESH_WORK = 20  # Making a candidate list takes about as long as this many bids.
BIDS_PER_POINT = 6  # Room for accepted bids at first. It doubles if it runs out.


class Bids(NamedTuple):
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
    size = BIDS_PER_POINT * (len(supply) + len(capacity))
    while True:
        row, column, units = np.zeros((3, size), dtype=np.int64)
        accepted = Bids(row, column, units, np.zeros(size), np.arange(1, size + 1))
        accepted.after[: len(capacity)] = accepted.after[-1] = END
        left, queue = (supply.copy(), capacity.copy()), np.arange(len(supply))
        done, epsilon = _bid(market, accepted, *left, queue, float(epsilon), float(patience))
        if done:
            held = units > 0
            return row[held], column[held], units[held], epsilon
        size *= 2


@compiled.kernel()
def _bid(
    market: Market,
    accepted: Bids,
    unplaced: Ints,
    room: Ints,
    queue: Ints,
    epsilon: float,
    patience: float,
) -> tuple[bool, float]:
    """Bid until all is placed, or return False when `accepted` has no entry left."""
    n, unused = len(unplaced), len(room)
    price, candidates, cost, limit = market.price, market.candidates, market.cost, market.limit
    rows, columns, units, bids, after = accepted
    head, waiting, work = 0, n, 0
    while waiting:
        row = queue[head]
        best, second, column = np.inf, limit[row], 0
        for k in range(candidates.shape[1]):
            value = cost[row, k] + price[candidates[row, k]]
            second = min(second, max(best, value))
            if value < best:
                best, column = value, candidates[row, k]
        if best > limit[row]:
            refresh_candidates(market, row)
            work += REFRESH_WORK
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
        entry = after[before]
        if entry == END:
            return False, epsilon
        after[before] = after[entry]
        rows[entry], columns[entry] = row, column
        bids[entry] = price[column] + second - best + epsilon
        units[entry] += unplaced[row]
        room[column] -= unplaced[row]
        unplaced[row] = 0
        before = column
        while after[before] != END and bids[after[before]] <= bids[entry]:
            before = after[before]
        after[entry], after[before] = after[before], entry

        while room[column] < 0:
            entry = after[column]
            returned = min(units[entry], -room[column])
            if unplaced[rows[entry]] == 0:
                queue[(head + waiting) % n] = rows[entry]
                waiting += 1
            unplaced[rows[entry]] += returned
            units[entry] -= returned
            room[column] += returned
            if units[entry] == 0:
                after[column], after[entry], after[unused] = after[entry], after[unused], entry
        if room[column] == 0:
            price[column] = bids[after[column]]
    return True, epsilon
