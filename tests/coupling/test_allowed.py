"""Tables of allowed transitions, against brute force."""

from itertools import product

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.spatial.distance import cdist

from tpdate_dist.coupling.allowed import Allowed


def random_case(seed, n=40, m=50):
    rng = np.random.default_rng(seed)
    table = (rng.random((4, 5)) < 0.4) | (rng.integers(4, size=5) == np.arange(4)[:, None])
    rows, cols = (
        np.append(range(k), rng.integers(k, size=size - k)) for k, size in [(4, n), (5, m)]
    )
    return Allowed(table, rows, cols), rng.uniform(0.5, 2, n)


def excess(allowed, mass, later):
    a, b = allowed.shares(mass)
    return b[later].sum() - a[allowed.table[:, later].any(axis=1)].sum()


def worst_excess(allowed, mass):
    return max(excess(allowed, mass, np.array(s)) for s in product([False, True], repeat=5))


@pytest.mark.parametrize("seed", range(20))
def test_the_unfilled_labels_are_the_worst_of_all_sets(seed):
    allowed, mass = random_case(seed)
    unfilled, worst = allowed.unfilled(mass), worst_excess(allowed, mass)
    assert unfilled.any() == (worst > 1e-9)
    assert excess(allowed, mass, unfilled) == pytest.approx(worst, abs=1e-12)


@pytest.mark.parametrize("seed", range(20))
def test_growth_makes_any_table_possible_and_forbidden_mass_can_be_moved(seed):
    allowed, mass = random_case(seed)
    grown = mass * allowed.growth(mass)
    assert worst_excess(allowed, grown) < 1e-12
    assert np.array_equal(grown, mass) == (worst_excess(allowed, mass) < 1e-9)

    a = grown / grown.sum()
    plan = allowed.enforce(coo_array(np.outer(a, np.full(50, 1 / 50)))).toarray()
    assert not plan[~allowed.table[allowed.rows][:, allowed.cols]].any()
    assert plan.min() >= 0
    np.testing.assert_allclose(plan.sum(axis=1), a, atol=1e-9)
    np.testing.assert_allclose(plan.sum(axis=0), 1 / 50, atol=1e-9)


def test_growth_changes_the_masses_least():
    """The first label must fill 60%. The other two keep their ratio."""
    table = np.array([[1, 1], [0, 1], [0, 1]], bool)
    allowed = Allowed(table, np.arange(3), np.array([0, 0, 0, 1, 1]))
    mass = np.array([0.2, 0.2, 0.6])
    np.testing.assert_allclose(mass * allowed.growth(mass), [0.6, 0.1, 0.3])


def test_a_forbidden_pair_is_further_by_two():
    allowed, _ = random_case(0)
    x, y, constant = allowed.coordinates()
    forbidden = ~allowed.table[allowed.rows][:, allowed.cols]
    np.testing.assert_allclose(cdist(x, y, "sqeuclidean") - constant, 2 * forbidden, atol=1e-5)
