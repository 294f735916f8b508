"""What every Lagrangian must satisfy."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tpdate_dist import lagrangians as lg


def length(q):
    return np.linalg.norm(q, axis=1)


def spring(r):
    return (r - 1) ** 2


ALL = [
    lg.Kinetic(2),
    lg.Fusion(2, 0),
    lg.Fusion(1, 16),
    lg.Fusion(100, 0.01),
    lg.GromovWasserstein(2),
    lg.InnerProductGW(2),
    lg.RadialPotential(spring, 2, 3),
    lg.Variation(length, 2, 3),
    lg.Separated([(slice(0, 2), lg.Fusion(1, 4))]),
]
pytestmark = pytest.mark.parametrize("lagrangian", ALL, ids=lambda one: type(one).__name__)
dims = pytest.mark.parametrize("dim", [2, 3, 7])


@dims
def test_the_path_joins_the_endpoints(lagrangian, dim, ends, degenerate):
    x0, x1, y0, y1 = both = np.concatenate([ends(30, dim), degenerate(dim)], axis=1)
    for t, expected in ((0.0, (x0, y0)), (1.0, (x1, y1))):
        assert_allclose(lagrangian.travel(*both, np.full(len(x0), t))[:2], expected, atol=1e-7)


@dims
def test_the_velocity_is_the_derivative_of_the_path(lagrangian, dim, ends, degenerate):
    both = np.concatenate([ends(30, dim), degenerate(dim)], axis=1)
    t, h = np.random.default_rng(1).uniform(0.05, 0.95, both.shape[1]), 1e-6
    before, now, after = (np.array(lagrangian.travel(*both, t + step)) for step in (-h, 0, h))
    assert_allclose(now[2:], (after - before)[:2] / (2 * h), atol=1e-6)


@dims
def test_the_cells_may_swap_roles(lagrangian, dim, ends, degenerate):
    x0, x1, y0, y1 = np.concatenate([ends(30, dim), degenerate(dim)], axis=1)
    t = np.full(len(x0), 0.3)
    assert_allclose(lagrangian.action(x0, x1, y0, y1), lagrangian.action(y0, y1, x0, x1), 1e-5)
    x, y, dx, dy = lagrangian.travel(x0, x1, y0, y1, t)
    assert_allclose(lagrangian.travel(y0, y1, x0, x1, t), (y, x, dy, dx), atol=1e-3)


@dims
@pytest.mark.parametrize("t", [0.0, 0.5, 1.0])
def test_degenerate_pairs_are_finite(lagrangian, dim, t, degenerate):
    both = degenerate(dim).astype(np.float32)
    assert np.isfinite(lagrangian.action(*both)).all()
    assert np.isfinite(lagrangian.travel(*both, np.full(both.shape[1], t))).all()


def test_a_copy_for_another_process_is_equal_and_has_the_same_repr(lagrangian):
    copy = pickle.loads(pickle.dumps(lagrangian))
    assert copy == lagrangian
    assert repr(copy) == repr(lagrangian)
    assert "0x" not in repr(copy)
