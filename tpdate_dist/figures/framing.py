"""Which part of the plane a picture shows, so that the tissue fills it."""

from collections.abc import Sequence

import numpy as np

from tpdate_dist.numerics.arrays import Bools, Floats

# A stray is among the outermost 1% along an axis, and further from the rest than a fifth of their
# width. That keeps a tissue's sparse rim, and all of a slice of under 100 cells.
_OUTERMOST, _FENCE = 0.01, 0.2
_MARGIN = 0.04
# Slices that together span more than this many times the largest would each be lost in one frame.
_APART = 1.35


def windows(slices: Sequence[Floats]) -> Floats:
    """For each slice's positions (n, d), the lowest and the highest corner to show: (slices, 2, d).

    All have one size. Along an axis on which the slices lie far apart, each follows its own slice.
    """
    low, high = np.stack([_without_strays(positions) for positions in slices], axis=1)
    centre, size = (low + high) / 2, (high - low).max(axis=0)
    together = high.max(axis=0) - low.min(axis=0)
    shared = together <= np.maximum(_APART * size, size.max())
    centre = np.where(shared, low.min(axis=0) + together / 2, centre)
    size = np.where(shared, together, size)
    half = size / 2 + _MARGIN * (size.max() or 1)
    return np.stack([centre - half, centre + half], axis=1)


def outside(positions: Floats, window: Floats) -> int:
    return int(is_outside(positions, window).sum())


def is_outside(positions: Floats, window: Floats) -> Bools:
    return np.any((positions < window[0]) | (positions > window[1]), axis=1)


def widest_plane(positions: Floats) -> list[int]:
    """The two coordinates that a flat picture shows."""
    return sorted(np.argsort(positions.std(axis=0))[-2:].tolist())


def _without_strays(positions: Floats) -> Floats:
    ordered, tail = np.sort(positions.astype(float), axis=0), int(_OUTERMOST * len(positions))
    low, high = ordered[tail], ordered[-1 - tail]
    reach = _FENCE * (high - low).max()
    kept = positions[((positions >= low - reach) & (positions <= high + reach)).all(axis=1)]
    return np.array([kept.min(axis=0), kept.max(axis=0)], dtype=float)
