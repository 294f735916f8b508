"""Rigid motions of positions, and the rotations in them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.transform import Rotation

from tpdate_dist.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Rigid:
    """The map s ↦ matrix · s + shift, where `matrix` (d, d) is a rotation or a reflection."""

    matrix: Floats
    shift: Floats

    def __post_init__(self) -> None:
        for name in ("matrix", "shift"):
            value = np.array(getattr(self, name), dtype=np.float64)
            value.flags.writeable = False
            object.__setattr__(self, name, value)

    @classmethod
    def identity(cls, dim: int) -> Self:
        return cls(np.eye(dim), np.zeros(dim))

    @classmethod
    def from_homogeneous(cls, matrix: Floats) -> Self:
        matrix = np.asarray(matrix)
        return cls(matrix[:-1, :-1], matrix[:-1, -1])

    def homogeneous(self) -> Floats:
        """The (d + 1, d + 1) matrix that acts on columns (s, 1)."""
        result = np.eye(len(self.shift) + 1)
        result[:-1] = np.column_stack([self.matrix, self.shift])
        return result

    def apply(self, positions: Floats) -> Floats:
        """Move positions (n, d) or (d,). The result is float64."""
        return positions @ self.matrix.T + self.shift

    def inverse(self) -> "Rigid":
        return Rigid(self.matrix.T, -self.matrix.T @ self.shift)

    def then(self, other: "Rigid") -> "Rigid":
        """This motion followed by `other`."""
        return Rigid(other.matrix @ self.matrix, other.apply(self.shift))

    @property
    def flipped(self) -> bool:
        """Whether the motion turns the tissue over."""
        return is_reflection(self.matrix)


def is_reflection(matrix: Floats) -> bool:
    return bool(np.linalg.det(matrix) < 0)


def rotation_vector(rotation: Floats) -> Floats:
    """Axis times angle, shape (3,). A rotation of the plane is about the third axis."""
    dim = len(rotation)
    padded = np.eye(3)
    padded[:dim, :dim] = rotation
    return Rotation.from_matrix(padded).as_rotvec()


def degrees(rotation: Floats) -> float:
    """The size of a rotation, from 0 to 180."""
    return float(np.degrees(np.linalg.norm(rotation_vector(rotation))))


def procrustes(moment: Floats, *, flipped: bool) -> Floats:
    """The rotation, or the reflection, R that maximises ⟨R, moment⟩.

    With moment = Σ γ_ij h_j s_iᵀ of centred positions, R minimises Σ γ_ij ‖R s_i − h_j‖².
    """
    left, _, right = np.linalg.svd(moment)
    if is_reflection(left @ right) != flipped:
        left[:, -1] *= -1
    return left @ right
