"""Smooth functions of a cell's state, known at a few anchor cells and wanted at all."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from tpdate_dist.numerics import compiled
from tpdate_dist.numerics.arrays import Floats, Ints

_CANDIDATES = 8192  # Anchors are chosen among this many cells, as each costs a pass over them.
_CHUNK = 512  # Points whose basis stays in the processor's cache.


@dataclass(frozen=True)
class Spline:
    """Polyharmonic splines f(x) = Σ_a w_a ‖x − x_a‖³ + a linear function, several at once.

    `anchors` (d, count) are in units of `radius` about `centre`. Each column of `coefficients`
    (count + 1 + d, functions) holds one function's w, its constant and its slopes.
    """

    centre: Floats
    radius: float
    anchors: Floats
    coefficients: Floats

    def __call__(self, points: Floats) -> Floats:
        values = np.empty((len(points), self.coefficients.shape[1]))
        for start in range(0, len(points), _CHUNK):
            chunk = (points[start : start + _CHUNK] - self.centre) / self.radius
            values[start : start + _CHUNK] = _basis(chunk, self.anchors) @ self.coefficients
        return values


@dataclass(frozen=True)
class Anchors:
    """Well-spread `cells` of a slice. Spline a of `cardinal` is 1 at anchor a and 0 at the rest."""

    cells: Ints
    cardinal: Spline

    @classmethod
    def spread_over(cls, points: Floats, count: int) -> Self:
        stride = max(1, len(points) // _CANDIDATES)
        candidates = np.ascontiguousarray(points[::stride], dtype=np.float64)
        chosen = farthest_first(candidates, count)
        centre = candidates.mean(axis=0)
        radius = float(np.linalg.norm(candidates - centre, axis=1).max()) or 1.0
        scaled = (candidates[chosen] - centre) / radius
        columns = np.ascontiguousarray(scaled.T)

        basis = _basis(scaled, columns)
        linear = basis[:, len(chosen) :]
        conditions = np.hstack([linear.T, np.zeros((linear.shape[1],) * 2)])
        # The pseudo-inverse also serves cells that lie on a line or are fewer than the columns.
        inverse = np.linalg.pinv(np.vstack([basis, conditions]), rcond=1e-12, hermitian=True)
        return cls(chosen * stride, Spline(centre, radius, columns, inverse[:, : len(chosen)]))

    def through(self, values: Floats) -> Spline:
        """The splines that take `values` (anchors, functions) at the anchors."""
        return replace(self.cardinal, coefficients=self.cardinal.coefficients @ values)


def _basis(points: Floats, anchors: Floats) -> Floats:
    """Rows [‖x − x_a‖³ ..., 1, x] for points (n, d) and anchors (d, count)."""
    basis = np.zeros((len(points), 1 + sum(anchors.shape)))
    _fill_basis(np.ascontiguousarray(points), anchors, basis)
    return basis


@compiled.kernel(fastmath=True)
def _fill_basis(points: Floats, anchors: Floats, basis: Floats) -> None:
    dims, count = anchors.shape
    for i in range(len(points)):
        row = basis[i]
        for d in range(dims):
            x, along = points[i, d], anchors[d]
            row[count + 1 + d] = x
            for a in range(count):
                row[a] += (x - along[a]) * (x - along[a])
        for a in range(count):
            row[a] *= np.sqrt(row[a])
        row[count] = 1.0


def farthest_first(points: Floats, count: int) -> Ints:
    """Up to `count` distinct points, each the farthest from those before it."""
    nearest = np.full(len(points), np.inf)
    chosen = [0]
    while len(chosen) < count:
        np.minimum(nearest, cdist(points[chosen[-1:]], points, "sqeuclidean")[0], out=nearest)
        if nearest.max() == 0:
            break
        chosen.append(int(nearest.argmax()))
    return np.array(chosen)
