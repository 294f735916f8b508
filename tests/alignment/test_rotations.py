import numpy as np
import pytest
from scipy.stats import ortho_group

from tpdate_dist.alignment.rotations import candidate_turns, degrees, is_reflection, procrustes
from tpdate_dist.alignment.transform import Transform


@pytest.mark.parametrize("dim", [2, 3])
def test_motions_compose_and_invert_as_their_matrices_do(dim):
    rng = np.random.default_rng(dim)
    first, second = (Transform.of(q, rng.normal(size=dim)) for q in ortho_group.rvs(dim, 2, rng))
    cells = rng.normal(size=(5, dim))
    matrix = second.matrix @ np.linalg.inv(first.matrix)
    expected = (np.c_[cells, np.ones(5)] @ matrix.T)[:, :dim]
    np.testing.assert_allclose(first.inverse().then(second).apply(cells), expected)


@pytest.mark.parametrize(
    ("dim", "fine", "reach"), [(2, False, 15), (2, True, 5), (3, False, 63), (3, True, 35)]
)
def test_every_turn_and_reflection_is_near_a_candidate(dim, fine, reach):
    for turn in ortho_group.rvs(dim, 20, np.random.default_rng(0)):
        candidates = candidate_turns(dim, [is_reflection(turn)], fine=fine)
        nearest = max(candidates, key=lambda candidate: np.trace(candidate @ turn.T))
        assert degrees(nearest @ turn.T) <= reach


def test_procrustes_recovers_a_motion_and_keeps_to_the_side_asked_for():
    rng = np.random.default_rng(0)
    cells = rng.normal(size=(30, 3))
    for matrix in ortho_group.rvs(3, 6, rng):
        moment, flipped = (cells @ matrix.T).T @ cells, is_reflection(matrix)
        np.testing.assert_allclose(procrustes(moment, flipped=flipped), matrix, atol=1e-10)
        assert is_reflection(procrustes(moment, flipped=not flipped)) != flipped
