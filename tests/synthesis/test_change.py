import numpy as np
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import softmax

from tpdate_dist.synthesis.change import EPSILON, needed_share


def test_shares_are_those_of_barycentres_over_all_cells():
    """A long strip, so that each block of cells leaves out most of the others."""
    rng = np.random.default_rng(0)
    own, other = (rng.normal(size=(n, 6)) * [1, 1, 1, 1, 50, 1] for n in (1500, 1200))
    other[:, 0] += 1
    reached = own + rng.normal([1, 0, 0, 0, 5, 0], 0.5, own.shape)
    variances = (own.var(axis=0) + other.var(axis=0)) / 2
    scale = np.repeat([variances[:4].sum(), variances[4:].sum()], [4, 2]) ** -0.5
    a, b, end = own * scale, other * scale, reached * scale
    moved = np.hstack([a[:, :4], end[:, 4:]])
    here = softmax(-(cdist(a, a, "sqeuclidean") + 1e6 * np.eye(len(a))) / EPSILON, axis=1) @ a
    there = softmax(-cdist(moved, b, "sqeuclidean") / EPSILON, axis=1) @ b
    wanted = ((there - here) * (end - moved)).sum(axis=1) / np.square(end - moved).sum(axis=1)

    found = needed_share(*(x.astype(np.float32) for x in (own, reached, other)), slice(4, 6))
    assert np.mean((wanted > 0) & (wanted < 1)) > 0.1
    assert_allclose(found, np.clip(wanted, 0, 1), atol=5e-3)
