import gc
import weakref
from functools import partial

import numpy as np
import ot
import pytest

from tpdate_dist.coupling.frank_wolfe import sparse
from tpdate_dist.coupling.frank_wolfe.sparse_shard import SparseShard
from tpdate_dist.coupling.multiscale.levels import WarmStart
from tpdate_dist.coupling.options import SolverOptions
from tpdate_dist.coupling.parallel import ThreadShardPool
from tpdate_dist.coupling.problem import Atoms, Problem
from tpdate_dist.coupling.result import assemble
from tpdate_dist.coupling.sinkhorn import dual
from tpdate_dist.coupling.solve import Solver, couple
from tpdate_dist.interface.errors import spelled
from tpdate_dist.lagrangians import Fusion, GromovWasserstein


def kinetic_cost(problem):
    scale = np.sqrt(problem.eta)
    return ot.dist(problem.source * scale, problem.target * scale)


def optimum(problem, cost):
    a = problem.row_mass(np.arange(len(cost)))
    return ot.emd2(a, np.full(cost.shape[1], 1 / cost.shape[1]), cost, numItermax=10**8)


def assert_marginals(plan, problem):
    assert plan.data.min() >= 0
    assert np.abs(plan.sum(axis=1) - problem.row_mass(np.arange(plan.shape[0]))).sum() < 1e-6
    assert np.abs(plan.sum(axis=0) - 1 / plan.shape[1]).sum() < 1e-6


@pytest.fixture(scope="module")
def tissue(fused, ends):
    problem = fused(*ends, 100, 0.01)
    cost = kinetic_cost(problem)
    return problem, cost, optimum(problem, cost), *couple(problem, SolverOptions())


def test_tissue_plan_is_within_half_a_percent_of_dense_emd(tissue):
    problem, cost, best, plan, convergence = tissue
    excess = (plan * cost).sum() / best - 1
    assert_marginals(plan, problem)
    assert convergence.converged
    assert convergence.bound == "exact"
    assert 0 <= excess <= convergence.gap + 1e-4
    assert convergence.gap <= 0.005
    assert convergence.objective == pytest.approx((plan * cost).sum(), rel=1e-3)


@pytest.mark.parametrize("shards", [2, 3])
def test_shards_agree(tissue, shards):
    problem, _, _, plan, convergence = tissue
    other, record = couple(problem, SolverOptions(), shards=shards)
    assert abs(other - plan).sum() < 5e-3
    assert record.objective == pytest.approx(convergence.objective, rel=1e-4)


def test_sampled_bound_is_not_above_the_optimum(tissue, monkeypatch):
    problem, cost, best, _, _ = tissue
    monkeypatch.setattr(sparse, "_EXACT_BOUND_BELOW", 0)
    plan, convergence = couple(problem, SolverOptions(seed=1))
    assert convergence.bound == "sampled"
    assert (plan * cost).sum() / best - 1 <= convergence.gap + 1e-4 <= 0.0051


def test_a_tighter_tolerance_is_met(tissue):
    problem, cost, best, _, _ = tissue
    plan, convergence = couple(problem, SolverOptions(tolerance=2e-4))
    assert convergence.converged
    assert (plan * cost).sum() / best - 1 <= 2e-4


def test_a_solve_resumes_from_a_checkpoint_with_other_shards(tissue):
    problem, cost, best, _, _ = tissue
    saved = []
    pool = ThreadShardPool(partial(SparseShard, problem), 1)
    Solver(problem, SolverOptions(), pool, checkpoint=saved.append).run()
    checkpoint = WarmStart.from_bytes(saved[0].to_bytes())

    pool = ThreadShardPool(partial(SparseShard, problem), 2)
    convergence = Solver(problem, SolverOptions(), pool).run(checkpoint)
    assert convergence.cells == (*checkpoint.cells, 3000)
    assert (assemble(pool.call("part"), problem.shape) * cost).sum() <= 1.005 * best


def awkward_cases():
    rng = np.random.default_rng(0)
    cloud = rng.normal(size=(1300, 6))
    types = [np.eye(4)[rng.choice(4, 1300, p=p)] for p in ([0.4, 0.3, 0.2, 0.1], None)]
    flat = rng.uniform(-1, 1, (2, 1300, 2))
    far = cloud + rng.normal(0, 0.5, cloud.shape)
    far[0, -1] = 300
    return {
        "unequal sizes": (cloud[:700], rng.normal(size=(2500, 6)), None),
        "five against many": (cloud[:5], rng.normal(size=(6000, 6)), None),
        "many against five": (rng.normal(size=(6000, 6)), cloud[:5], None),
        "own copy": (cloud, cloud[::-1], None),
        "duplicates": (
            np.repeat(cloud[:26], 50, axis=0),
            np.repeat(cloud[26:52], 50, axis=0),
            None,
        ),
        "one-hot types": (np.hstack([types[0], flat[0]]), np.hstack([types[1], flat[1]]), None),
        "positions only": (*(np.hstack([np.ones((1300, 1)), side]) for side in flat), None),
        "far outlier": (cloud, far, None),
        "large units": (1e5 * cloud + 1e6, 1e5 * rng.normal(size=(1300, 6)) + 1e6, None),
        "uneven masses": (cloud, rng.normal(size=(1300, 6)), rng.lognormal(size=1300)),
    }


@pytest.mark.parametrize("case", awkward_cases())
def test_awkward_problems_reach_the_optimum(fused, case):
    source, target, mass = awkward_cases()[case]
    problem = fused(source, target, 1.0, 0.0, mass=mass)
    plan, convergence = couple(problem, SolverOptions(), shards=2)
    cost = kinetic_cost(problem)
    best = optimum(problem, cost)
    assert_marginals(plan, problem)
    assert convergence.converged
    assert (plan * cost).sum() - best <= 0.005 * problem.gap_scale(convergence.objective)


def tied_slices(kind):
    """Islands of types whose shares change, or a few distinct cells in uneven numbers."""
    rng = np.random.default_rng(0)
    for _ in range(2):
        if kind == "types":
            types = rng.choice(20, 2400, p=rng.dirichlet(np.full(20, 0.7)))
            islands = np.c_[types % 5, types // 5] / 2
            yield np.hstack([np.eye(20)[types], islands + rng.normal(0, 0.05, (2400, 2))])
        else:
            yield rng.normal(size=(60, 12))[rng.choice(60, 2400, p=rng.dirichlet(np.ones(60)))]


@pytest.mark.parametrize(("kind", "shards"), [("types", 1), ("types", 3), ("repeats", 2)])
def test_tied_cells_reach_the_optimum_without_stalling(fused, kind, shards, monkeypatch):
    steps, newton = [], dual.newton_direction
    monkeypatch.setattr(dual, "newton_direction", lambda *given: steps.append(1) or newton(*given))
    problem = fused(*tied_slices(kind), 4.0, 0.0)
    plan, convergence = couple(problem, SolverOptions(), shards=shards)
    cost = kinetic_cost(problem)
    assert_marginals(plan, problem)
    assert convergence.converged
    assert (plan * cost).sum() <= 1.005 * optimum(problem, cost)
    assert len(steps) / shards < 120


@pytest.mark.parametrize("seed", range(4))
def test_frank_wolfe_is_as_low_as_a_dense_solve(fused, four_index, seed):
    rng = np.random.default_rng(seed)
    problem = fused(rng.normal(size=(12, 5)), rng.normal(size=(14, 5)), 1.0, 4.0)
    actions = four_index(problem)

    def objective(plan):
        return np.einsum("ijkl,ij,kl->", actions, plan, plan)

    def gradient(plan):
        return 2 * np.einsum("ijkl,kl->ij", actions, plan)

    a, b = np.full(12, 1 / 12), np.full(14, 1 / 14)
    dense = ot.optim.cg(a, b, np.zeros((12, 14)), 1.0, objective, gradient, numItermax=500)
    plan, convergence = couple(problem, SolverOptions(tolerance=1e-5))
    assert objective(plan.toarray()) <= objective(dense) * (1 + 1e-4)
    assert convergence.objective == pytest.approx(objective(plan.toarray()), rel=1e-4)


def test_strong_interaction_ends_where_the_exact_gradient_has_a_small_gap(fused, ends):
    problem = fused(ends[0][:1100], ends[1][:1100], 1.0, 16.0)
    plan, convergence = couple(problem, SolverOptions(), shards=2)
    entries = plan.tocoo()
    picked = np.random.default_rng(0).choice(plan.nnz, 1000, p=entries.data / entries.data.sum())
    atoms = Atoms(entries.row[picked], entries.col[picked], np.full(1000, 1e-3))
    rows, cols = np.indices(problem.shape).reshape(2, -1)
    direct = kinetic_cost(problem) + 2 * problem.interaction(rows, cols, atoms).reshape(1100, -1)
    assert convergence.converged
    assert (plan * direct).sum() - optimum(problem, direct) <= 0.005 * convergence.objective


def test_an_unfinished_solve_says_what_to_change(fused):
    # Seed 0 gives a mirror image, for which the search for an upright start solves it already.
    rng = np.random.default_rng(1)
    problem = fused(rng.normal(size=(60, 3)), rng.normal(size=(60, 3)), 0.01, 16.0)
    plan, convergence = couple(problem, SolverOptions(rounds=1))
    assert_marginals(plan, problem)
    assert not convergence.converged
    assert convergence.gap > 0.005
    assert "--rounds" in spelled(convergence.advice)


def test_paper_solver_is_optimal_on_the_papers_edges(fused, ends):
    problem = fused(ends[0][:800], ends[1][:700], 100, 0.0)
    cost, k = kinetic_cost(problem), 16
    distance = ot.dist(problem.source[:, :50], problem.target[:, :50])
    edges = (distance.argsort(1).argsort(1) < k) | (distance.argsort(0).argsort(0) < k)
    supply, demand = np.full(800, 1 / 800), np.full(700, 1 / 700)
    for i, j in [*np.argwhere(edges), *np.ndindex(edges.shape)]:
        if (sent := min(supply[i], demand[j])) > 1e-15:
            supply[i], demand[j], edges[i, j] = supply[i] - sent, demand[j] - sent, True
    best = optimum(problem, np.where(edges, cost, 1e6))

    for shards in (1, 2):
        plan, convergence = couple(problem, SolverOptions(paper=True, neighbours=k), shards=shards)
        assert_marginals(plan, problem)
        assert convergence.bound == "support"
        assert plan.toarray()[~edges].sum() < 1e-4
        assert (plan * cost).sum() == pytest.approx(best, rel=0.005)


def test_a_gap_from_too_rough_a_gradient_is_not_called_converged():
    rng = np.random.default_rng(0)
    source, target = rng.uniform(-1, 1, (2, 400, 2)).astype(np.float32)
    _, convergence = couple(Problem(source, target, GromovWasserstein(1.0)), SolverOptions(1e-4))
    assert convergence.gradient_error > 20e-4
    assert not convergence.converged
    assert "--tolerance" in spelled(convergence.advice)


def test_a_plan_between_like_grids_is_proved_though_the_gradient_errs():
    grid = np.mgrid[0:15, 0:15].reshape(2, -1).T.astype(np.float32) / 7 - 1
    plan, convergence = couple(Problem(grid, grid, Fusion(1, 1)), SolverOptions())
    assert convergence.gradient_error > 20 * SolverOptions().tolerance
    assert convergence.converged
    np.testing.assert_allclose(plan.diagonal(), 1 / len(grid))


def test_a_solve_leaves_its_shards_to_no_garbage_collector(tissue):
    """A long series would hold those of many pairs."""
    pool = ThreadShardPool(partial(SparseShard, tissue[0]), 1)
    gc.disable()
    try:
        Solver(tissue[0], SolverOptions(), pool).run()
        held, pool = weakref.ref(pool), None
        assert held() is None
    finally:
        gc.enable()
