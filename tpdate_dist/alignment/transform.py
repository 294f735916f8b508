"""The map from a slice's own positions to aligned ones: smooth warps, then a similarity."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from tpdate_dist.alignment.rigid import is_reflection, procrustes
from tpdate_dist.numerics.arrays import Floats

FEWEST_STEPS = 4
# Each iteration at least halves the error of an inverted step.
MOST_ITERATIONS = 50
PRECISION = 1e-12
CHUNK = 32_768


def affine(matrix: Floats, points: Floats) -> Floats:
    """Points (n, d) or (d,) under a homogeneous matrix."""
    return points @ matrix[:-1, :-1].T + matrix[:-1, -1]


def homogeneous(linear: Floats, shift: Floats) -> Floats:
    matrix = np.eye(len(shift) + 1)
    matrix[:-1] = np.column_stack([linear, shift])
    return matrix


def bumps(coordinates: Floats, count: int) -> Floats:
    """The standard normal density about 0, 1, …, count − 1, shape (n, count)."""
    return np.exp(-np.square(coordinates[:, None] - np.arange(count)) / 2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True, eq=False)
class Warp:
    """The flow, for unit time, of the stationary velocity v(z) = Σ_k c_k N(z − k; 0, I).

    k runs over a grid of control points, `coefficients` (*grid, d) are the c_k, and the
    homogeneous `frame` takes positions to the grid's coordinates z. The flow is K Euler steps.
    As ‖∇v‖ ≤ √d max ‖c_k‖ ≤ K / 2, each is one to one, so the warp cannot fold. Coordinates
    beyond the grid's d stay as they are. The homogeneous `back` takes the result to positions.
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
            for _ in range(MOST_ITERATIONS):
                previous, z = z, end - self._velocity(z) / steps
                if not np.any(np.abs(z - previous) > PRECISION):
                    break
        return affine(np.linalg.inv(self.frame), z)

    def _steps(self) -> int:
        largest = np.linalg.norm(self.coefficients, axis=-1).max()
        return max(FEWEST_STEPS, int(np.ceil(2 * np.sqrt(self.coefficients.shape[-1]) * largest)))

    def _velocity(self, z: Floats) -> Floats:
        first, *others = self.coefficients.shape[:-1]
        result = np.zeros_like(z)
        for start in range(0, len(z), CHUNK):
            part = z[start : start + CHUNK]
            sums = bumps(part[:, 0], first) @ self.coefficients.reshape(first, -1)
            for axis, count in enumerate(others, 1):
                sums = sums.reshape(len(part), count, -1)
                sums = (bumps(part[:, axis], count)[:, None] @ sums)[:, 0]
            result[start : start + CHUNK, : sums.shape[1]] = sums
        return result


@dataclass(frozen=True, eq=False)
class Transform:
    """Each of `warps` in turn, then the homogeneous `matrix` of a similarity."""

    matrix: Floats
    warps: tuple[Warp, ...] = ()

    @classmethod
    def identity(cls, dim: int) -> Self:
        return cls(np.eye(dim + 1))

    def apply(self, points: Floats) -> Floats:
        """Move points (n, d). The result is float64."""
        for warp in self.warps:
            points = warp.apply(points)
        return affine(self.matrix, points)

    def invert(self, points: Floats) -> Floats:
        """The points that `apply` takes to `points`."""
        points = affine(np.linalg.inv(self.matrix), points)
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
        matrix = homogeneous(linear, moved.mean(axis=0) - linear @ points.mean(axis=0))
        *first, last = self.warps
        back = np.linalg.inv(matrix) @ self.matrix @ last.back
        return Transform(matrix, (*first, replace(last, back=back)))

    @property
    def scale(self) -> float:
        """The factor by which the similarity multiplies lengths, but for a depth that it keeps."""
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
