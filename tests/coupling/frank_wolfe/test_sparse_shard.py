from functools import partial

import numpy as np
import pytest

from tpdate_dist.coupling.frank_wolfe.sparse_shard import SparseShard
from tpdate_dist.coupling.gradient.low_rank import Factors, Gradient
from tpdate_dist.coupling.multiscale.levels import build_levels
from tpdate_dist.coupling.parallel import ThreadShardPool
from tpdate_dist.coupling.pricing.search import price_edges
from tpdate_dist.coupling.problem import Problem
from tpdate_dist.lagrangians import Kinetic

CELLS, K, HUBS = 400, 5, np.arange(0, 400, 50)


@pytest.fixture(params=[1, 2])
def priced(request):
    """Shards after a pricing at which a few columns' potentials were far too high."""
    rng = np.random.default_rng(0)
    problem = Problem(*rng.normal(size=(2, CELLS, 6)).astype("f4"), Kinetic(1.0))
    pool = ThreadShardPool(partial(SparseShard, problem), request.param)
    (level,) = build_levels(problem, seed=0)
    pool.call("enter", level, np.arange(len(level.source.blocks)) % pool.size)
    pool.call("linearise", Gradient(Factors([]), Factors([])))
    u = problem.kinetic_vectors(problem.source, level.source.cells)[0]
    v, q = problem.kinetic_vectors(problem.target, level.target.cells)
    cost, g = -u.astype(float) @ v.T, -q
    f = (cost - g).min(axis=1)
    given = g + 50 * np.isin(np.arange(CELLS), HUBS)
    pool.call("set_potentials", f, given)
    pool.search(price_edges, "pricing", "add_edges", 1, K)
    return pool, cost, f, given


def test_pricing_lowers_a_potential_to_where_only_three_rows_violate_it(priced):
    pool, cost, f, given = priced
    fourth = np.sort(cost - f[:, None], axis=0)[3]
    assert (fourth[HUBS] < given[HUBS] - 30).all()
    np.testing.assert_allclose(pool.call("potentials")[0][1], np.minimum(given, fourth), atol=1e-4)


def test_only_cells_that_rose_above_the_common_drift_are_priced_again(priced):
    pool, cost, _, _ = priced
    f, g = pool.call("potentials")[0]
    risen, edges = np.isin(np.arange(CELLS), HUBS + 7), sum(pool.call("edge_count"))
    pool.call("set_potentials", f, g + 100 + 30 * risen)
    f, g = pool.call("potentials")[0]
    pool.call("price_risen", 10, K)
    fourth = np.sort(cost - f[:, None], axis=0)[3]
    np.testing.assert_allclose(pool.call("potentials")[0][1], np.where(risen, fourth, g), atol=1e-3)
    assert edges < sum(pool.call("edge_count")) <= edges + K * len(HUBS)
