import numpy as np
import pytest
from numpy.testing import assert_allclose

from tpdate_dist.lagrangians import Fusion, Variation


def length(q):
    return np.linalg.norm(q, axis=1)


@pytest.mark.parametrize("dim", [2, 3, 6])
@pytest.mark.parametrize(("eta", "lam"), [(1, 16), (3, 2), (0.01, 1), (1, 0)])
def test_the_length_gives_the_closed_form(dim, eta, lam, ends, degenerate):
    pairs = np.concatenate([ends(100, dim), degenerate(dim)], axis=1)
    numeric, exact = Variation(length, eta, lam), Fusion(eta, lam)
    assert_allclose(numeric.action(*pairs), exact.action(*pairs), rtol=1e-3, atol=1e-9)
    t = np.linspace(0, 1, pairs.shape[1])
    error = np.abs(np.subtract(numeric.travel(*pairs, t), exact.travel(*pairs, t)))
    assert error[:2].max() < 0.02
    assert error[2:].mean() < 0.01


@pytest.mark.parametrize("dim", [1, 3])
def test_a_linear_function_keeps_paths_straight(dim, ends):
    x0, x1, y0, y1 = ends(50, dim)
    kinetic = ((x1 - x0) ** 2 + (y1 - y0) ** 2).sum(axis=1)
    expected = kinetic + 5 * (x1 - y1 - x0 + y0)[:, 0] ** 2
    assert_allclose(Variation(lambda q: q[:, 0], 2, 5).action(x0, x1, y0, y1), expected, rtol=1e-5)


def test_a_pair_that_keeps_its_separation_settles_at_its_kinetic_energy():
    x, y = np.random.default_rng(0).normal(size=(2, 50, 2))
    found = Variation(lambda q: q[:, 0], 1, 4, modes=2).action(x, x + 1, y, y + 1)
    assert_allclose(found, 2)


def test_a_path_leaves_the_plane_when_the_function_is_not_radial(ends, integrate):
    """The cost is the integral along the path, and lower than along the straight one."""
    axes = np.array([1.0, 0.2, 3.0])

    def density(pair):
        q, dq = pair.x - pair.y, pair.dx - pair.dy
        return (pair.dx**2 + pair.dy**2).sum(axis=1) / 2 + (0.5 * (q * dq) @ axes) ** 2

    variation, pairs = Variation(lambda q: q**2 @ axes / 4, modes=12), ends(5, 3)
    action = variation.action(*pairs)
    assert_allclose(action, integrate(variation, pairs, density), rtol=1e-3)
    assert (action < integrate(Fusion(1, 0), pairs, density)).all()
    middle = variation.travel(*pairs, np.full(5, 0.5))
    normal = np.cross(pairs[0] - pairs[2], pairs[1] - pairs[3])
    assert np.abs(((middle.x - middle.y) * normal).sum(axis=1) / length(normal)).max() > 0.05
