import numpy as np
import ot
import pytest

from tpdate_dist.numerics.entropic import sinkhorn


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    cost = ot.dist(rng.random((12, 2)), rng.random((9, 2)))
    return cost, rng.dirichlet(np.full(12, 5)), rng.dirichlet(np.full(9, 5))


def test_balanced_plan_is_pots(problem):
    cost, a, b = problem
    match = sinkhorn(cost, a, b, 0.1, tolerance=1e-12)
    np.testing.assert_allclose(match.plan, ot.sinkhorn(a, b, cost, 0.1), atol=1e-8)
    from_potentials = np.outer(a, b) * np.exp((match.f[:, None] + match.g - cost) / 0.1)
    np.testing.assert_allclose(match.plan, from_potentials)


def test_relaxed_plan_is_pots(problem):
    cost, a, b = problem
    expected = ot.sinkhorn_unbalanced(a, b, cost, 0.1, (0.3, np.inf), stopThr=1e-12)
    match = sinkhorn(cost, a, b, 0.1, rho=0.3, start=np.arange(9) / 9, tolerance=1e-12)
    np.testing.assert_allclose(match.plan, expected, atol=1e-8)


def test_a_far_off_group_keeps_its_mass(problem):
    cost, a, b = problem
    cost[0] += 1e4
    cost[:, 1] += 1e4
    plan = sinkhorn(cost, a, b, 0.1).plan
    np.testing.assert_allclose(plan.sum(axis=1), a, atol=1e-4)
