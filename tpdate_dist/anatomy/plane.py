"""A plane in the volume, with coordinates of its own."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Plane:
    """Through `point`, with a `normal` of length 1."""

    point: Floats
    normal: Floats

    @classmethod
    def checked(cls, point: ArrayLike, normal: ArrayLike) -> Self:
        point, normal = _vector("point", point), _vector("normal", normal)
        if not normal.any():
            raise InputError(
                f"{Option('normal')} is zero, so it has no direction. Give 1, 0, 0 for a plane of "
                "constant x, or 0, 0, 1 for one that lies like the slices."
            )
        normal /= np.abs(normal).max()
        return cls(point, normal / np.linalg.norm(normal))

    @property
    def steepness(self) -> float:
        """The sine of its angle with the slices."""
        return float(np.linalg.norm(self.normal[:2]))

    @property
    def axes(self) -> Floats:
        """Its two directions (2, 3): those of x, y and z that lie most in it, made orthonormal."""
        kept = np.delete(np.eye(3), np.abs(self.normal).argmax(), axis=0)
        q, r = np.linalg.qr(np.vstack([self.normal, kept]).T)
        return (q * np.sign(np.diag(r))).T[1:]

    def distances(self, points: Floats) -> Floats:
        """Of points (n, 3), with a sign."""
        return (points - self.point) @ self.normal

    def crossing(self, positions: Floats, thickness: float) -> Floats:
        """The lowest and highest z (2, n) at which each (x, y) lies in a slab so thick."""
        across = (positions - self.point[:2]) @ self.normal[:2]
        # For an upright slab, those are far below and far above, or both to one side.
        rise = self.normal[2] if abs(self.normal[2]) > 1e-12 else 1e-12
        faces = np.array([[-thickness / 2], [thickness / 2]])
        return np.sort(self.point[2] + (faces - across) / rise, axis=0)


def _vector(name: str, value: ArrayLike) -> Floats:
    try:
        vector = np.array(value, float)
    except (TypeError, ValueError):
        vector = np.empty(0)
    if vector.shape != (3,) or not np.isfinite(vector).all():
        raise InputError(f"{Option(name)} is {value!r}. Give three numbers: x, y and z.")
    return vector
