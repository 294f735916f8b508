"""Rotations and reflections in two or three dimensions, as orthogonal matrices (d, d)."""

from collections.abc import Iterable

import numpy as np
from scipy.spatial.transform import Rotation

from tpdate_dist.numerics.arrays import Floats


def candidate_turns(dim: int, sides: Iterable[bool], *, fine: bool) -> list[Floats]:
    """The turns from which every search for a pose starts, the smallest first.

    Each of `sides` adds rotations if it is false, and reflections if it is true. A search that
    can correct a large error starts from every 30° in the plane, or from the 24 turns of a cube.
    The `fine` list adds those between: every 10°, or 400 turns, which are about 20° apart.
    """
    if dim == 2:
        turns = Rotation.create_group("C36" if fine else "C12").as_matrix()[:, :2, :2]
    else:
        between = Rotation.random(400 - 24 if fine else 0, np.random.default_rng(0))
        turns = np.concatenate([Rotation.create_group("O").as_matrix(), between.as_matrix()])
    mirrors = [np.diag([-1.0 if side else 1.0] + [1.0] * (dim - 1)) for side in sides]
    by_size = sorted(turns, key=lambda turn: -np.trace(turn))
    return [turn @ mirror for mirror in mirrors for turn in by_size]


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
    """The rotation R, or if `flipped` the reflection, that maximises ⟨R, moment⟩.

    With moment = Σ γ_ij h_j s_iᵀ of centred positions, R minimises Σ γ_ij ‖R s_i − h_j‖².
    """
    left, _, right = np.linalg.svd(moment)
    if is_reflection(left @ right) != flipped:
        left[:, -1] *= -1
    return left @ right
