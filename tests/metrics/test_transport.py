import numpy as np
import ot
import pytest
from scipy.spatial.distance import cdist

from tpdate_dist.metrics.transport import TOLERANCE, transport


def grid(side):
    return np.indices((side, side)).reshape(2, -1).T.astype(float)


def islands(rng, cells):
    return rng.random((cells, 2)) + 10 * rng.integers(2, size=(cells, 2))


def half_zeros(rng, cells):
    return rng.normal(size=(cells, 3)) * rng.integers(2, size=(cells, 1))


CLOUDS = {
    "equal sizes": lambda rng: (rng.random((700, 2)), rng.normal(size=(700, 2))),
    "one more cell": lambda rng: (rng.random((600, 2)), rng.random((601, 2))),
    "50 features": lambda rng: (rng.normal(size=(900, 50)), rng.normal(size=(650, 50))),
    "one feature": lambda rng: (rng.normal(size=(400, 1)), rng.random((333, 1))),
    "5 against 960": lambda rng: (rng.random((5, 3)), rng.random((960, 3))),
    "one cell": lambda rng: (rng.random((200, 2)), rng.random((1, 2))),
    "two cells": lambda rng: (rng.random((2, 2)), rng.random((2, 2))),
    "islands": lambda rng: (islands(rng, 500), islands(rng, 499)),
    "grids": lambda rng: (grid(24), 1.1 * grid(21)),
    "one-hot": lambda rng: tuple(np.eye(9)[rng.integers(9, size=n)] for n in (500, 430)),
    "half zeros": lambda rng: (half_zeros(rng, 500), half_zeros(rng, 620)),
    "all alike": lambda rng: (np.ones((30, 2)), np.zeros((20, 2))),
    "far and small": lambda rng: tuple(1e3 + 1e-3 * rng.random((n, 2)) for n in (300, 310)),
    "a stray cell": lambda rng: (np.vstack([rng.random((299, 2)), [1e3, 0]]), rng.random((280, 2))),
}
# Too many pairs for the solver's dense level.
LARGE_CLOUDS = {
    "positions": lambda rng: (rng.random((1200, 2)), rng.normal(size=(1100, 2))),
    "one tissue twice": lambda rng: (grid(40), grid(40) + 0.3 * rng.normal(size=(1600, 2))),
    "50 features": lambda rng: (rng.normal(size=(1300, 50)), rng.normal(size=(1000, 50))),
    "5 against 6000": lambda rng: (rng.random((5, 3)), rng.random((6000, 3))),
    "6000 against one": lambda rng: (rng.random((6000, 2)), rng.random((1, 2))),
    "islands": lambda rng: (islands(rng, 1200), islands(rng, 1199)),
    "grids": lambda rng: (grid(36), 1.1 * grid(33)),
    "one-hot": lambda rng: tuple(np.eye(9)[rng.integers(9, size=n)] for n in (1200, 1100)),
    "half zeros": lambda rng: (half_zeros(rng, 1100), half_zeros(rng, 1200)),
    "all alike": lambda rng: (np.ones((1200, 2)), np.zeros((1100, 2))),
    "a stray": lambda rng: (np.vstack([rng.random((1199, 2)), [1e3, 0]]), rng.random((1100, 2))),
}


def excess_over_optimum(x, y):
    """Of a plan that is checked to be feasible, as a share of POT's dense optimum."""
    costs = cdist(x, y, "sqeuclidean")
    optimum = costs.max() * ot.emd2([], [], costs / costs.max(), numItermax=10**8)

    found = transport(x, y)

    np.testing.assert_allclose(found.plan.sum(axis=1), np.full(len(x), 1 / len(x)))
    np.testing.assert_allclose(found.plan.sum(axis=0), np.full(len(y), 1 / len(y)))
    assert found.plan.data.min() > 0
    assert found.cost == pytest.approx((found.plan * costs).sum(), rel=1e-9)
    return found.cost / optimum - 1


@pytest.mark.parametrize("name", CLOUDS)
def test_a_small_plan_is_exact(name):
    assert abs(excess_over_optimum(*CLOUDS[name](np.random.default_rng(0)))) < 1e-6


@pytest.mark.parametrize("name", LARGE_CLOUDS)
def test_a_large_plan_is_within_the_tolerance(name):
    assert -1e-6 < excess_over_optimum(*LARGE_CLOUDS[name](np.random.default_rng(0))) <= TOLERANCE


@pytest.mark.parametrize("cells", [400, 1500])
def test_a_shuffled_copy_is_at_distance_zero(cells):
    rng = np.random.default_rng(1)
    x = np.repeat(rng.normal(size=(cells, 4)), 2, axis=0)
    assert transport(x, rng.permutation(x)).distance == 0


@pytest.mark.parametrize("cells", [500, 3000])
def test_a_near_copy_is_matched_cell_by_cell(cells):
    rng = np.random.default_rng(2)
    x = rng.random((cells, 2))
    error = 1e-6 * rng.normal(size=x.shape)
    assert transport(x, x + error).cost == pytest.approx((error**2).sum(axis=1).mean(), rel=1e-6)


def test_nan_is_refused():
    with pytest.raises(ValueError, match="NaN"):
        transport(np.array([[np.nan]]), np.zeros((2, 1)))
