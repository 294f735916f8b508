"""The map from a slice's own positions to aligned ones: smooth warps, then a similarity."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from tpdate_dist.alignment.rotations import is_reflection, procrustes
from tpdate_dist.numerics.arrays import Floats

_CHUNK = 32_768  # Points whose velocities are computed at once, which bounds the memory.


def affine(matrix: Floats, points: Floats) -> Floats:
    """Points (n, d) or (d,) under a homogeneous matrix."""
    return points @ matrix[:-1, :-1].T + matrix[:-1, -1]


def bumps(coordinates: Floats, count: int) -> Floats:
    """The standard normal density about 0, 1, …, count − 1, shape (n, count)."""
    return np.exp(-np.square(coordinates[:, None] - np.arange(count)) / 2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True, eq=False)
class Warp:
    """The flow, for unit time, of the stationary velocity v(z) = Σ_k c_k N(z − k; 0, I).

    `frame` is the homogeneous matrix from positions to the coordinates z of a grid of control
    points k, and `back` the one from there to positions. `coefficients` (*grid, d) are the c_k.
    Coordinates beyond the grid's d stay as they are.

    The flow is K ≥ 4 Euler steps, with K so large that ‖∇v‖ ≤ √d max ‖c_k‖ ≤ K / 2. Each step is
    then one to one, so the warp cannot fold.
    """

    frame: Floats
    coefficients: Floats
    back: Floats

    def apply(self, points: Floats) -> Floats:
        z, steps = affine(self.frame, points), self._steps()
        for _ in range(steps):
            z += self._velocity(z) / steps
        return affine(self.back, z)

    def invert(self, points: Floats) -> Floats:
        z, steps = affine(np.linalg.inv(self.back), points), self._steps()
        for _ in range(steps):
            end = z
            # Each iteration at least halves the error, so 50 reach the precision of float64.
            for _ in range(50):
                previous, z = z, end - self._velocity(z) / steps
                if not np.any(np.abs(z - previous) > 1e-12):
                    break
        return affine(np.linalg.inv(self.frame), z)

    def _steps(self) -> int:
        largest = np.linalg.norm(self.coefficients, axis=-1).max()
        return max(4, int(np.ceil(2 * np.sqrt(self.coefficients.shape[-1]) * largest)))

    def _velocity(self, z: Floats) -> Floats:
        first, *others = self.coefficients.shape[:-1]
        result = np.zeros_like(z)
        for start in range(0, len(z), _CHUNK):
            part = z[start : start + _CHUNK]
            sums = bumps(part[:, 0], first) @ self.coefficients.reshape(first, -1)
            for axis, count in enumerate(others, 1):
                sums = sums.reshape(len(part), count, -1)
                sums = (bumps(part[:, axis], count)[:, None] @ sums)[:, 0]
            result[start : start + _CHUNK, : sums.shape[1]] = sums
        return result


@dataclass(frozen=True, eq=False)
class Transform:
    """Each of `warps` in turn, then a similarity: a rigid motion, perhaps with a change of scale.

    The similarity's `matrix` (d + 1, d + 1) is homogeneous, so it acts on columns (s, 1).
    """

    matrix: Floats
    warps: tuple[Warp, ...] = ()

    @classmethod
    def identity(cls, dim: int) -> Self:
        return cls(np.eye(dim + 1))

    @classmethod
    def of(cls, linear: Floats, shift: Floats | float = 0.0) -> Self:
        """The map s ↦ linear · s + shift."""
        matrix = np.eye(len(linear) + 1)
        matrix[:-1, :-1], matrix[:-1, -1] = linear, shift
        return cls(matrix)

    def inverse(self) -> "Transform":
        """The inverse of the similarity alone. `invert` also undoes the warps."""
        return Transform(np.linalg.inv(self.matrix))

    def apply(self, points: Floats) -> Floats:
        """Move points (n, d), or without warps also one point (d,). The result is float64."""
        for warp in self.warps:
            points = warp.apply(points)
        return affine(self.matrix, points)

    def invert(self, points: Floats) -> Floats:
        """The points that `apply` takes to `points`."""
        points = self.inverse().apply(points)
        for warp in reversed(self.warps):
            points = warp.invert(points)
        return points

    def then(self, other: "Transform") -> "Transform":
        """This map followed by `other`."""
        later = [
            Warp(w.frame @ self.matrix, w.coefficients, np.linalg.inv(self.matrix) @ w.back)
            for w in other.warps
        ]
        return Transform(other.matrix @ self.matrix, (*self.warps, *later))

    def refactored(self, points: Floats) -> "Transform":
        """The same warped map, whose matrix is the similarity nearest to it at `points`."""
        moved, points = self.apply(points), points.astype(np.float64)
        own, other = points - points.mean(axis=0), moved - moved.mean(axis=0)
        linear = procrustes(other.T @ own, flipped=self.flipped)
        linear *= np.sum(other * (own @ linear.T)) / np.square(own).sum()
        matrix = Transform.of(linear, moved.mean(axis=0) - linear @ points.mean(axis=0)).matrix
        *first, last = self.warps
        back = np.linalg.inv(matrix) @ self.matrix @ last.back
        return Transform(matrix, (*first, replace(last, back=back)))

    @property
    def scale(self) -> float:
        """The factor by which the similarity multiplies lengths, other than a section's depth."""
        return float(np.sort(np.linalg.norm(self.matrix[:-1, :-1], axis=0))[1])

    @property
    def turn(self) -> Floats:
        """The similarity's rotation or reflection, (d, d)."""
        return self.matrix[:-1, :-1] / np.linalg.norm(self.matrix[:-1, :-1], axis=0)

    @property
    def flipped(self) -> bool:
        """Whether the map turns the tissue over."""
        return is_reflection(self.matrix)

    def to_json(self) -> dict[str, Any]:
        warps = [{name: array.tolist() for name, array in vars(w).items()} for w in self.warps]
        return {"matrix": self.matrix.tolist()} | ({"warps": warps} if warps else {})

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        warps = (Warp(**{k: np.array(v) for k, v in w.items()}) for w in saved.get("warps", ()))
        return cls(np.array(saved["matrix"]), tuple(warps))
