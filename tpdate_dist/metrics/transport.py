"""Optimal transport between two clouds of cells, with a certificate and no cost matrix.

A multiscale auction with ε-scaling: the prices of a third of the points warm-start the whole.
POT's sparse network simplex takes no warm start, and so solves afresh whenever edges are added.
"""

from dataclasses import dataclass

import numpy as np

from tpdate_dist.metrics.auction import run_auction
from tpdate_dist.metrics.market import block_order, open_market
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.numerics.groups import squared_distances

# Gaps as shares of the cost: far below a score's sampling noise, and enough for a warm start.
TOLERANCE, COARSE_TOLERANCE = 1e-4, 0.02
COARSEST = 100  # So few points need no warm start.
EPSILON_STEP = 5  # Between phases. A larger step has fewer phases, each with more bids.
# In units of the clouds' variance. A coarser level's prices have sampling noise of about this / √n.
FIRST_EPSILON, PRICE_NOISE = 0.05, 0.15
SMALLEST_EPSILON = 1e-13  # Of the largest price. A smaller raise would be lost in rounding.
# A coarser problem's prices can be far off, such as across a gap in the tissue, and a small ε
# would take very long to mend that. So the first phase raises ε after this many bids a row.
PATIENCE = 200
CHUNK = 256


@dataclass(frozen=True, eq=False)
class Transport:
    """A plan that moves `mass[e]` from `rows[e]` to `cols[e]`.

    Its `cost` Σ γ_ij ‖x_i − y_j‖² is at most `gap` above the optimum.
    """

    rows: Ints
    cols: Ints
    mass: Floats
    cost: float
    gap: float

    @property
    def distance(self) -> float:
        """W₂."""
        return float(np.sqrt(self.cost))

    def mean_square(self, x: Floats, y: Floats) -> float:
        """Σ γ_ij ‖x_i − y_j‖² for other values of the same cells."""
        return _cost(x, y, self.rows, self.cols, self.mass)


@dataclass(frozen=True, eq=False)
class _Points:
    """Distinct points in random order, with the number of cells at each."""

    values: Floats
    counts: Ints

    def __len__(self) -> int:
        return len(self.counts)

    def coarser(self) -> "_Points":
        size = max(len(self) // 3, COARSEST)
        return _Points(self.values[:size], self.counts[:size])


def transport(x: Floats, y: Floats) -> Transport:
    """The cheapest plan between equal masses at x (n, D) and y (m, D), within TOLERANCE.

    Time grows as n · m · D, and memory as n + m. The compiled part releases the GIL.
    """
    x, y = np.asarray(x, dtype=np.float64), np.asarray(y, dtype=np.float64)
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise ValueError("Points with NaN or infinite values cannot be transported.")
    # Shifting either cloud, or scaling both, changes no plan's rank.
    spread = float(np.sqrt(x.var(axis=0).sum() + y.var(axis=0).sum())) or 1.0
    source, source_cells = _distinct((x - x.mean(axis=0)) / spread)
    target, target_cells = _distinct((y - y.mean(axis=0)) / spread)
    if len(source) >= len(target):
        rows, cols, units, gap = _solve(source, target)
    else:
        cols, rows, units, gap = _solve(target, source)

    edges, row_cells, units = _share_out(rows, units, source_cells, len(y))
    edges, col_cells, units = _share_out(cols[edges], units, target_cells, len(x))
    row_cells, mass = row_cells[edges], units / (len(x) * len(y))
    cost = _cost(x, y, row_cells, col_cells, mass)
    return Transport(row_cells, col_cells, mass, cost, min(gap * spread**2, cost))


def _distinct(points: Floats) -> tuple[_Points, Ints]:
    """Merge equal points, which would outbid each other by ε at a time. Cells follow by point."""
    rounded = np.ascontiguousarray(points, dtype=np.float32) + 0  # makes −0 into 0
    keys = rounded.view(f"V{rounded[0].nbytes}").ravel()
    _, first, point_of = np.unique(keys, return_index=True, return_inverse=True)
    order = np.random.default_rng(0).permutation(len(first))
    point_of = np.argsort(order)[point_of]
    distinct = _Points(rounded[first[order]].astype(np.float64), np.bincount(point_of))
    return distinct, np.argsort(point_of, kind="stable")


def _share_out(points: Ints, units: Ints, cells: Ints, each: int) -> tuple[Ints, Ints, Ints]:
    """Cut edges at `points` so that every cell has `each` units: (edge, cell, units) a piece."""
    order = np.argsort(points, kind="stable")
    ends = np.cumsum(units[order])
    cuts = np.union1d(ends, each * np.arange(len(cells)))
    starts = cuts[:-1]
    return order[np.searchsorted(ends, starts, side="right")], cells[starts // each], np.diff(cuts)


def _solve(source: _Points, target: _Points) -> tuple[Ints, Ints, Ints, float]:
    """Rows, columns, units and gap. A source cell has as many units as there are target cells."""
    if len(target) == 1:
        rows: Ints = np.arange(len(source))
        return rows, np.zeros_like(rows), source.counts * target.counts[0], 0.0
    levels = [(source, target)]
    while len(levels[-1][0]) > COARSEST:
        levels.append((levels[-1][0].coarser(), levels[-1][1].coarser()))

    known = source.values[:0]
    values: Floats = np.zeros(0)
    epsilon = FIRST_EPSILON
    for x, y in reversed(levels):
        order = block_order(y.values)
        columns = y.values[order]
        market = open_market(x.values, columns, _prices(known, values, columns))
        supply, capacity = x.counts * y.counts.sum(), y.counts[order] * x.counts.sum()
        tolerance = TOLERANCE if x is source else COARSE_TOLERANCE
        # The coarser prices are off by their own ε, and by sampling noise.
        epsilon = max(2 * epsilon, PRICE_NOISE / np.sqrt(len(x)))
        patience: float = PATIENCE * len(x)
        while True:
            rows, cols, units, epsilon = run_auction(market, supply, capacity, epsilon, patience)
            mass = units / units.sum()
            cost = _cost(x.values, columns, rows, cols, mass)
            # Weak duality: no plan costs less than Σ a_i min_j (C_ij + p_j) − Σ b_j p_j.
            known, values = x.values, market.best_values()
            gap = float(np.clip(cost + mass @ (market.price[cols] - values[rows]), 0, cost))
            smallest = SMALLEST_EPSILON * max(np.abs(market.price).max(), 1)
            if gap <= tolerance * cost or epsilon <= smallest:
                break
            epsilon, patience = epsilon / EPSILON_STEP, np.inf
    return rows, order[cols], units, gap


def _prices(rows: Floats, values: Floats, columns: Floats) -> Floats:
    """The c-transform max_i (value_i − C_ij): the price at which a column tempts no known row."""
    if not len(rows):
        return np.zeros(len(columns))
    return np.concatenate([
        (values - squared_distances(columns[start : start + CHUNK], rows)).max(axis=1)
        for start in range(0, len(columns), CHUNK)
    ])  # fmt: skip


def _cost(x: Floats, y: Floats, rows: Ints, cols: Ints, mass: Floats) -> float:
    steps = x[rows] - y[cols]
    return float(mass @ np.einsum("ij,ij->i", steps, steps))
