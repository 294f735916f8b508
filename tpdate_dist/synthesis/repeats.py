"""Where a place needs more of one slice's cells than it has, other cells stand in for copies."""

import numpy as np

from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.numerics.neighbours import RING, nearest
from tpdate_dist.synthesis.regions import in_radii

# This many principal components tell domains apart, and a search in so few dimensions is fast.
_COMPONENTS = 6
# A copy looks at this many stand-ins at first. The number doubles for those that got none.
_FIRST_CHOICES, _MOST_CHOICES = 8, 256


def likeness(features: Floats, positions: Floats) -> Floats:
    """Points that are near one another if their cells are of one kind and of one region."""
    return np.hstack([features[:, :_COMPONENTS], in_radii(positions)])


def without_repeats(rows: Ints, allowed: Ints, points: Floats, groups: Ints) -> Ints:
    """Replace each surplus copy of a cell by a similar cell that has not been drawn.

    Parameters
    ----------
    rows
        (m,), the drawn cells, out of n.
    allowed
        (n,), how often each cell may appear.
    points
        (n, k). A stand-in is near the cell that it replaces, in these coordinates.
    groups
        (n,). A stand-in is from the same group.
    """
    order, found = np.argsort(rows, kind="stable"), rows.copy()
    # A cell's first copy has the number 0, its second 1, and so on.
    number = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
    extra = order[number >= allowed[rows[order]]]
    unused = np.bincount(rows, minlength=len(points)) == 0
    for group in np.unique(groups[rows[extra]]):
        own = extra[groups[rows[extra]] == group]
        found[own] = _stand_ins(points, rows[own], np.flatnonzero(unused & (groups == group)))
    return found


def distinct_places(rows: Ints, positions: Floats) -> Floats:
    """A place (m, d) for each of the drawn `rows` (m,) of the cells at `positions` (n, d).

    A cell keeps its own, and a further copy takes the nearest that is left empty. If none is left,
    the copy goes a part of the way to a neighbour.
    """
    n = len(positions)
    taken = without_repeats(rows, np.ones(n, int), positions, np.zeros(n, int))
    places = positions[taken]
    if len(extra := np.setdiff1d(range(len(rows)), np.unique(taken, return_index=True)[1])):
        rng, near = np.random.default_rng(0), nearest(positions, places[extra], RING + 1)
        towards = near[np.arange(len(extra)), rng.integers(1, near.shape[1], len(extra))]
        way = rng.uniform(0.2, 0.8, (len(extra), 1))
        places[extra] += way * (positions[towards] - places[extra])
    return places


def _stand_ins(points: Floats, wanted: Ints, free: Ints) -> Ints:
    """For each of the `wanted` rows of `points`, a near one of the `free` rows, and none twice.

    Once the free rows have run out, the wanted ones stand for themselves.
    """
    found, waiting = wanted.copy(), np.arange(len(wanted))
    count = _FIRST_CHOICES
    while len(waiting) and len(free):
        near = nearest(points[free], points[wanted[waiting]], count)
        taken, served = np.zeros(len(free), bool), np.zeros(len(waiting), bool)
        for choice in near.T:
            asking = np.flatnonzero(~served & ~taken[choice])
            granted = asking[np.unique(choice[asking], return_index=True)[1]]
            found[waiting[granted]] = free[choice[granted]]
            served[granted] = taken[choice[granted]] = True
        waiting, free = waiting[~served], free[~taken]
        count = min(2 * count, _MOST_CHOICES)
    return found
