"""Where a place needs more of one slice's cells than it has, other cells stand in for copies."""

import numpy as np
from scipy.spatial import KDTree

from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.synthesis.regions import in_radii

_COMPONENTS = 6  # They tell domains apart, and a search in so few dimensions is fast.
_FIRST_CHOICES, _MOST_CHOICES = 8, 256


def likeness(features: Floats, positions: Floats) -> Floats:
    """Points that are near one another if their cells are of one kind and of one region."""
    return np.hstack([features[:, :_COMPONENTS], in_radii(positions)])


def without_repeats(rows: Ints, allowed: Ints, points: Floats, groups: Ints) -> Ints:
    """The drawn `rows`, with each copy beyond the number `allowed` for its cell replaced.

    Its stand-in is a cell of the same group that is not drawn, and is near it among the `points`.
    """
    order, found = np.argsort(rows, kind="stable"), rows.copy()
    number = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
    extra = order[number >= allowed[rows[order]]]
    unused = np.bincount(rows, minlength=len(points)) == 0
    for group in np.unique(groups[rows[extra]]):
        own = extra[groups[rows[extra]] == group]
        found[own] = _stand_ins(points, rows[own], np.flatnonzero(unused & (groups == group)))
    return found


def _stand_ins(points: Floats, wanted: Ints, free: Ints) -> Ints:
    """For each of the `wanted` rows of `points`, a near one of the `free` rows, and none twice.

    Once the free rows have run out, the wanted ones stand for themselves.
    """
    found, waiting = wanted.copy(), np.arange(len(wanted))
    count = _FIRST_CHOICES
    while len(waiting) and len(free):
        ranks = np.arange(1, min(count, len(free)) + 1)
        near = KDTree(points[free]).query(points[wanted[waiting]], ranks)[1]
        taken, served = np.zeros(len(free), bool), np.zeros(len(waiting), bool)
        for choice in near.T:
            asking = np.flatnonzero(~served & ~taken[choice])
            granted = asking[np.unique(choice[asking], return_index=True)[1]]
            found[waiting[granted]] = free[choice[granted]]
            served[granted] = taken[choice[granted]] = True
        waiting, free = waiting[~served], free[~taken]
        count = min(2 * count, _MOST_CHOICES)
    return found
