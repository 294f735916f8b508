import numpy as np
import pytest
from numpy.testing import assert_allclose

from tpdate_dist.flow.mean_field import MeanField
from tpdate_dist.interface.errors import InputError

ATTRACTION = MeanField(lambda x, time: np.ones_like(x), lambda x, y, time: y - x)


def cells(count):
    return np.random.default_rng(0).normal(size=(count, 2))


def test_with_all_partners_it_is_the_sum_over_the_others():
    x = cells(12)
    own, added = ATTRACTION.velocities(x, 0, partners=100, rng=np.random.default_rng(0))
    assert_allclose(own, 1)
    assert_allclose(added, (x.sum(axis=0) - x) / 11 - x, atol=1e-6)


def test_a_lone_cell_is_only_self_driven():
    assert_allclose(ATTRACTION.simulate(cells(1), 0, 2), cells(1) + 2)


def test_sampled_partners_follow_the_exact_solution():
    """Each cell's distance from the moving centre decays as exp(−t)."""
    x = np.sort(cells(10_000), axis=0)
    exact = x.mean(axis=0) + 1 + (x - x.mean(axis=0)) / np.e
    few, many = (np.std(ATTRACTION.simulate(x, 0, 1, partners=n) - exact) for n in (2, 8))
    assert many < 0.08
    assert few / many == pytest.approx(2, rel=0.1)


def test_no_partners_is_refused():
    with pytest.raises(InputError, match="1 or more"):
        ATTRACTION.simulate(cells(3), 0, 1, partners=0)
