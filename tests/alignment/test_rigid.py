import numpy as np
import pytest
from scipy.stats import ortho_group

from tpdate_dist.alignment.rigid import Rigid, is_reflection, procrustes


@pytest.mark.parametrize("dim", [2, 3])
def test_motions_compose_and_invert_as_their_matrices_do(dim):
    rng = np.random.default_rng(dim)
    first, second = (Rigid(q, rng.normal(size=dim)) for q in ortho_group.rvs(dim, 2, rng))
    cells = rng.normal(size=(5, dim))
    matrix = second.homogeneous() @ np.linalg.inv(first.homogeneous())
    expected = (np.c_[cells, np.ones(5)] @ matrix.T)[:, :dim]
    np.testing.assert_allclose(first.inverse().then(second).apply(cells), expected)
    np.testing.assert_allclose(Rigid.from_homogeneous(matrix).apply(cells), expected)


def test_procrustes_recovers_a_motion_and_keeps_to_the_side_asked_for():
    rng = np.random.default_rng(0)
    cells = rng.normal(size=(30, 3))
    for matrix in ortho_group.rvs(3, 6, rng):
        moment, flipped = (cells @ matrix.T).T @ cells, is_reflection(matrix)
        np.testing.assert_allclose(procrustes(moment, flipped=flipped), matrix, atol=1e-10)
        assert is_reflection(procrustes(moment, flipped=not flipped)) != flipped
