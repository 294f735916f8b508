"""The baselines' couplings against POT, whose square loss on distances is Σ (r₁ − r₀)² Γ Γ."""

import numpy as np
import ot
import pytest
from ot.gromov import gwloss, init_matrix

from tpdate_dist.coupling.options import SolverOptions
from tpdate_dist.coupling.problem import Problem
from tpdate_dist.coupling.solve import couple
from tpdate_dist.datasets.simulate import simulate
from tpdate_dist.lagrangians.choice import choose
from tpdate_dist.lagrangians.gromov import GromovWasserstein

MODALITIES = {"features": slice(0, 4), "spatial": slice(4, 6)}
ETA = 3.0


def slices(seed):
    """A wedge, and another sample of it that is turned by 50°."""
    rng = np.random.default_rng(seed)
    clouds = []
    for cells, turn in [(50, 1), (60, np.exp(1j * np.radians(50)))]:
        x, y = rng.random((2, cells))
        points = turn * (2 * x + 1j * x * y)
        features = rng.normal(0, 0.3, (cells, 4)) + x[:, None]
        clouds.append(np.column_stack([features, points.real, points.imag]).astype(np.float32))
    return clouds


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("method", "alpha"), [("gw-cfm", 1.0), ("fgw-cfm", 0.3)])
def test_the_objective_is_pots_and_the_plan_as_good(method, alpha, seed):
    source, target = slices(seed)
    lagrangian = choose(method, {"features": (1, 0), "spatial": (ETA, 7)}, MODALITIES).coupling
    plan, record = couple(Problem(source, target, lagrangian), SolverOptions())

    x, y = (cells * np.sqrt([1, 1, 1, 1, ETA, ETA]) for cells in (source, target))
    linear, p, q = ot.dist(x, y), ot.unif(len(x)), ot.unif(len(y))
    within = [ot.dist(cells[:, 4:], metric="euclidean") for cells in (x, y)]

    def loss(dense):
        quadratic = gwloss(*init_matrix(*within, p, q), dense)
        return (1 - alpha) * (linear * dense).sum() + alpha * quadratic

    if method == "gw-cfm":
        theirs = ot.gromov_wasserstein(*within, p, q)
    else:
        theirs = ot.fused_gromov_wasserstein(linear, *within, p, q, alpha=alpha)
    assert record.converged
    assert record.objective == pytest.approx(loss(plan.toarray()), rel=0.01)
    assert loss(plan.toarray()) <= 1.01 * loss(theirs)


def test_pure_gw_finds_the_true_pairing_among_three_like_arms():
    data = simulate("rotation", cells=150)
    positions, time = data.obsm["spatial"].astype(np.float32), data.obs["time"].to_numpy(float)
    source, target = positions[time == 0], positions[time == 1]
    plan, _ = couple(Problem(source, target, GromovWasserstein()), SolverOptions())
    assert np.sum(plan.toarray() * ot.dist(target, target)) < 1e-3
