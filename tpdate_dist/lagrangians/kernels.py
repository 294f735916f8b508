"""The compiled loops behind `Distortion`.

Partners come as columns, `y0` and `y1` of shape (d, R), so that the loops over them vectorise.
Every constant is float32: one float64 would halve the width of the vectors.
"""

from typing import Any

import numpy as np

from tpdate_dist.numerics import compiled
from tpdate_dist.numerics.arrays import Floats, Ints

_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)
_TINY = np.float32(1e-30)

# Sums may be reordered, but roots and quotients stay exact.
_FAST = {"reassoc", "contract", "nsz", "nnan", "ninf"}


def mean_distortion(arrays: tuple[Floats, ...], rows: Ints, cols: Ints, p: Any) -> Floats:
    """One pass over the partners for each edge, or for each edge and axis unless in 2D or 3D."""
    dim, partners = arrays[2].shape
    scratch, means = np.zeros((3 + dim, partners), np.float32), np.empty(len(rows))
    _mean_distortion(arrays, rows, cols, p, (*scratch[:3], scratch[3:], means))
    return means


@compiled.subroutine(fastmath=_FAST)
def _distortion(r0: Any, square: Any, along: Any, p: Any) -> Any:
    """(r₁ − r₀)² + r₀ r₁ s² p(s), from `square` = r₁² and `along` = r₁ cos α."""
    r1 = np.sqrt(square)
    s = _ONE - np.sqrt(max(_HALF + _HALF * (along / max(r1, _TINY)), _ZERO))
    s2 = s * s
    low = p[0] + p[1] * s + s2 * (p[2] + p[3] * s)
    high = p[4] + p[5] * s + s2 * (p[6] + p[7] * s)
    return (r1 - r0) * (r1 - r0) + r0 * r1 * s2 * (low + s2 * s2 * high)


@compiled.subroutine(fastmath=_FAST)
def _look_from(x0: Floats, y0: Floats, r0: Floats, e: Floats) -> None:
    """Fill `r0` (R,) and `e` (d, R) with the length and direction of q₀ = x₀ − y₀."""
    dim, partners = y0.shape
    for r in range(partners):
        r0[r] = _ZERO
    for axis in range(dim):
        x = x0[axis]
        for r in range(partners):
            e[axis, r] = x - y0[axis, r]
            r0[r] += e[axis, r] * e[axis, r]
    for r in range(partners):
        r0[r] = np.sqrt(r0[r])
    for axis in range(dim):
        for r in range(partners):
            e[axis, r] /= max(r0[r], _TINY)


@compiled.kernel(fastmath=_FAST)
def _mean_distortion(
    arrays: tuple[Floats, ...], rows: Ints, cols: Ints, p: Any, work: tuple[Floats, ...]
) -> None:
    source, target, y0, y1, weights = arrays
    dim, partners = y0.shape
    r0, squares, alongs, e, means = work
    for edge in range(len(rows)):
        if edge == 0 or rows[edge] != rows[edge - 1]:
            _look_from(source[rows[edge]], y0, r0, e)
        x1, total = target[cols[edge]], _ZERO
        if dim == 2:
            x, y = x1[0], x1[1]
            for r in range(partners):
                u, v = x - y1[0, r], y - y1[1, r]
                along = u * e[0, r] + v * e[1, r]
                total += weights[r] * _distortion(r0[r], u * u + v * v, along, p)
        elif dim == 3:
            x, y, z = x1[0], x1[1], x1[2]
            for r in range(partners):
                u, v, w = x - y1[0, r], y - y1[1, r], z - y1[2, r]
                along = u * e[0, r] + v * e[1, r] + w * e[2, r]
                total += weights[r] * _distortion(r0[r], u * u + v * v + w * w, along, p)
        else:
            for axis in range(dim):
                x = x1[axis]
                for r in range(partners):
                    u = x - y1[axis, r]
                    squares[r] += u * u
                    alongs[r] += u * e[axis, r]
            for r in range(partners):
                total += weights[r] * _distortion(r0[r], squares[r], alongs[r], p)
                squares[r] = alongs[r] = _ZERO
        means[edge] = total
