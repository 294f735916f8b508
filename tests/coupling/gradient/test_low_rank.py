import numpy as np
import ot
import pytest

from tpdate_dist.coupling.gradient.interpolation import Anchors
from tpdate_dist.coupling.gradient.low_rank import Grid, anchor_tables, choose_grid, factor, regret
from tpdate_dist.coupling.problem import Atoms, Problem
from tpdate_dist.lagrangians import Fusion, Separated


def low_rank_gradient(problem, atoms, tolerance, rows, cols):
    grid = choose_grid(problem)
    gradient = factor(problem, grid, atoms, anchor_tables(problem, grid, atoms), tolerance)
    return gradient.dense(problem, rows, cols)[0], gradient


def centred(matrix):
    """Terms of the row or the column alone do not affect which plan is best."""
    return matrix - matrix.mean(axis=0) - matrix.mean(axis=1, keepdims=True) + matrix.mean()


@pytest.mark.parametrize("dims", [2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_gradient_and_objective_match_the_four_index_sum(fused, four_index, dims, seed):
    rng = np.random.default_rng(seed)
    problem = fused(rng.normal(size=(7, 6)), rng.normal(size=(9, 6)), 2.0, 5.0, dims)
    plan = rng.dirichlet(np.ones(63)).reshape(7, 9)
    rows, cols = np.indices(plan.shape).reshape(2, -1)
    atoms = Atoms(rows, cols, plan.ravel())
    found, gradient = low_rank_gradient(problem, atoms, 1e-8, np.arange(7), np.arange(9))

    full = 2 * np.einsum("ijkl,kl->ij", four_index(problem), plan)
    np.testing.assert_allclose(found - found.mean(), full - full.mean(), atol=1e-3)
    objective = np.sum(found * plan) - gradient.excess
    assert objective == pytest.approx(np.sum(full * plan) / 2, rel=1e-5)


@pytest.mark.parametrize("expression_lam", [0.0, 1.0])
def test_interpolated_gradient_is_close_away_from_the_anchors(ends, expression_lam):
    parts = [(slice(0, 50), Fusion(1.0, expression_lam)), (slice(50, 52), Fusion(1.0, 16.0))]
    problem = Problem(ends[0], ends[0][::-1], Separated(parts))
    cells = np.arange(0, 3000, 30)
    atoms = Atoms(cells, 2999 - cells, np.full(100, 0.01))
    rows, cols = np.arange(1, 3000, 100), np.arange(2, 3000, 100)
    found, _ = low_rank_gradient(problem, atoms, 0.005, rows, cols)

    i, j, k = np.indices((30, 30, 100)).reshape(3, -1)
    x, y = problem.source.astype(float), problem.target.astype(float)
    actions = problem.lagrangian.action(x[rows[i]], y[cols[j]], x[atoms.rows[k]], y[atoms.cols[k]])
    direct = centred(2 * actions.reshape(30, 30, 100).mean(axis=2))
    assert np.linalg.norm(centred(found) - direct) < 0.02 * np.linalg.norm(direct)


def test_regret_is_what_a_rough_gradient_loses_by_brute_force():
    cells = 100  # So few that all of them are in the sample.
    source, target = np.random.default_rng(0).uniform(-1, 1, (2, cells, 2)).astype(np.float32)
    problem = Problem(source, target, Fusion(0.1, 10))
    atoms = Atoms(np.arange(cells), np.arange(cells), np.full(cells, 1 / cells))
    rough = Grid((Anchors.spread_over(source, 5),), (Anchors.spread_over(target, 5),), cells)
    gradient = factor(problem, rough, atoms, anchor_tables(problem, rough, atoms), 0.005)
    ours = gradient.dense(problem, atoms.rows, atoms.cols)[0]
    rows, cols = np.divmod(np.arange(cells**2), cells)
    direct = (problem.kinetic(rows, cols) + 2 * problem.interaction(rows, cols, atoms)).reshape(
        cells, -1
    )
    even = np.full(cells, 1 / cells)
    lost = np.sum(direct * ot.emd(even, even, ours)) - ot.emd2(even, even, direct)
    assert regret(problem, rough, atoms, 0.005) == pytest.approx(lost, rel=0.01)
    assert regret(problem, choose_grid(problem), atoms, 0.005) < lost / 10
