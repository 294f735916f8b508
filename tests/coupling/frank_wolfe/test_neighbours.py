import numpy as np
import pytest
from scipy.spatial.distance import cdist

from tpdate_dist.coupling.frank_wolfe.paper import nearest


@pytest.mark.parametrize(("queries", "base", "k"), [(200, 333, 20), (3, 5, 5), (0, 5, 2)])
def test_the_papers_neighbours_are_exact(queries, base, k):
    rng = np.random.default_rng(0)
    x, y = (rng.normal(size=(n, 9)).astype("f4") for n in (queries, base))
    np.testing.assert_array_equal(nearest(x, y, k), np.argsort(cdist(x, y))[:, :k])
