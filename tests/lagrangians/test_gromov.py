import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

from tpdate_dist.interface.errors import InputError
from tpdate_dist.lagrangians import Fusion, GromovWasserstein, InnerProductGW


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_gw_action_is_the_integral_along_its_path(dim, ends, integrate):
    def density(pair):
        q = pair.x - pair.y
        return 2 * ((q * (pair.dx - pair.dy)).sum(axis=1) / norm(q, axis=1)) ** 2

    gw, pairs = GromovWasserstein(2), ends(30, dim)
    assert_allclose(gw.action(*pairs), integrate(gw, pairs, density))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_gw_path_is_the_limit_of_the_fusion(dim, ends):
    pairs, t = ends(30, dim), np.linspace(0, 1, 30)
    assert_allclose(
        GromovWasserstein().travel(*pairs, t), Fusion(1e-9, 1).travel(*pairs, t), atol=1e-6
    )


@pytest.mark.parametrize("dim", [2, 3])
def test_the_igw_action_is_the_integral_along_its_path(dim, ends, integrate):
    def density(pair):
        return 2 * (pair.dx * pair.y + pair.x * pair.dy).sum(axis=1) ** 2

    igw, pairs = InnerProductGW(2), ends(30, dim)
    assert_allclose(igw.action(*pairs), integrate(igw, pairs, density))


def test_igw_on_a_line_has_an_action_but_refuses_a_path():
    pairs = np.array([[1, -1, -1, 1], [1, 2, 3, -1]], float).T[..., None]
    assert_allclose(InnerProductGW().action(*pairs), [(1 + 1) ** 2, (-2 - 3) ** 2])
    with pytest.raises(InputError, match="qot-straight"):
        InnerProductGW().travel(*pairs, np.zeros(2))
