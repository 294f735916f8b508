import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tpdate_dist.alignment.arc import put_back
from tpdate_dist.alignment.transform import Transform

AXIS = np.array([1.0, 2.0, 2.0]) / 3


def turn_about(point, rotation_vector):
    dim = len(point)
    matrix = Rotation.from_rotvec(rotation_vector).as_matrix()[:dim, :dim]
    return Transform.of(matrix, point - matrix @ point)


MOTIONS = {
    "shift": lambda t: Transform.of(np.eye(2), t * np.array([3.0, -1.0])),
    "turn about a far point": lambda t: turn_about(np.array([5.0, 2.0]), [0, 0, -2 * t]),
    "screw": lambda t: turn_about(np.array([1.0, -4.0, 2.0]), 1.5 * t * AXIS).then(
        Transform.of(np.eye(3), 2 * t * AXIS)
    ),
}


@pytest.mark.parametrize("name", MOTIONS)
@pytest.mark.parametrize("fraction", [0, 0.3, 0.5, 1])
def test_a_steady_motion_is_followed_between_any_two_slices(name, fraction):
    motion = MOTIONS[name]
    cells = np.random.default_rng(0).normal(1, 1, size=(20, len(motion(0).turn)))
    back = put_back(motion(1).inverse(), motion(2).inverse(), fraction, cells.mean(axis=0))
    np.testing.assert_allclose(back.apply(cells), motion(1 + fraction).apply(cells), atol=1e-10)


def test_a_half_turn_passes_through_a_quarter_turn():
    back = put_back(Transform.identity(2), Transform.of(-np.eye(2), np.zeros(2)), 0.5, np.ones(2))
    np.testing.assert_allclose(np.abs(back.apply(np.array([1.0, 0.0]))), [0, 1], atol=1e-12)


def test_no_arc_leads_to_a_mirror_image():
    with pytest.raises(ValueError, match="turned over"):
        put_back(
            Transform.identity(2), Transform.of(np.diag([1, -1]), np.zeros(2)), 0.5, np.zeros(2)
        )
