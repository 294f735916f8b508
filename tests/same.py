from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from scipy.sparse import issparse


def assert_same(first, second):
    """Two AnnData objects hold exactly the same values."""
    assert_frame_equal(first.obs, second.obs)
    assert list(first.var_names) == list(second.var_names)
    assert_array_equal(*(x.toarray() if issparse(x) else x for x in (first.X, second.X)))
    assert set(first.obsm) == set(second.obsm)
    for name in first.obsm:
        assert_array_equal(first.obsm[name], second.obsm[name])
