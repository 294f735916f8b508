"""Sections whose third coordinate is their depth. They are aligned in their plane, and keep it."""

from collections.abc import Iterable

import numpy as np

from tpdate_dist.alignment.transform import Transform, Warp
from tpdate_dist.numerics.arrays import Floats

# A section is thin if its depth is at most this share of its lesser width, as one of 50 µm is.
THIN = 0.05


def depth_axis(sections: Iterable[Floats]) -> int | None:
    """The one of three axes along which all these positions (n, d) are thin, if there is one."""
    return thin_axis(positions.std(axis=0, dtype=np.float64) for positions in sections)


def thin_axis(deviations: Iterable[Floats]) -> int | None:
    """As `depth_axis`, from each section's standard deviations (d,) along the axes."""
    axes = {0, 1, 2}
    for spreads in deviations:
        axes &= set(np.flatnonzero(spreads <= THIN * np.median(spreads)).tolist())
        if len(spreads) != 3 or not axes:
            return None
    return max(axes) if len(axes) < 3 else None


def in_plane(positions: Floats, axis: int | None) -> Floats:
    return positions if axis is None else np.delete(positions, axis, axis=1)


def in_space(transform: Transform, axis: int | None) -> Transform:
    """A transform of the plane as one of space, which leaves `axis` as it is."""
    if axis is None:
        return transform
    warps = (
        Warp(_padded(warp.frame, 2, axis), warp.coefficients, _padded(warp.back, axis, 2))
        for warp in transform.warps
    )
    return Transform(_padded(transform.matrix, axis, axis), tuple(warps))


def _padded(matrix: Floats, row: int, column: int) -> Floats:
    """With a new row and column, which are 0 but for a 1 where they cross."""
    padded = np.insert(np.insert(matrix, row, 0, axis=0), column, 0, axis=1)
    padded[row, column] = 1
    return padded
