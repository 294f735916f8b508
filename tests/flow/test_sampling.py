import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array

from tpdate_dist.flow.batches import Batches, Interval, PairSampler
from tpdate_dist.flow.options import TrainOptions
from tpdate_dist.interface.errors import InputError
from tpdate_dist.lagrangians import Kinetic

CELLS = np.random.default_rng(0).normal(size=(20, 3))


def test_the_two_cells_are_independent_draws_from_the_plan():
    plan = np.array([[0.1, 0, 0.3, 0], [0, 0, 0, 0], [0.05, 0.4, 0, 0.15]])
    source, target = np.arange(3.0)[:, None], np.arange(4.0)[:, None]
    sampler = PairSampler(Interval(0, 1, source, target, csr_array(plan)), Kinetic())
    u, (x, y, dx, dy) = sampler.draw(100_000, np.random.default_rng(0))
    u = u[:, None]
    ends = np.rint([x - u * dx, x + (1 - u) * dx, y - u * dy, y + (1 - u) * dy]).astype(int)
    shares = np.zeros(plan.shape * 2)
    np.add.at(shares, tuple(ends), 1 / len(u))
    assert_allclose(shares, np.multiply.outer(plan, plan), rtol=0.2)
    assert_allclose(np.quantile(u, [0.1, 0.5, 0.9]), [0.1, 0.5, 0.9], atol=0.01)


def test_a_batch_depends_on_the_seed_the_rank_and_the_step_alone(paired):
    def inputs(seed, rank, first, count):
        options = TrainOptions(batch_size=2000, seed=seed)
        stream = Batches(paired([0, 1], [CELLS, -CELLS]), Kinetic(), options).stream(first, rank, 2)
        return np.array([next(stream)[0] for _ in range(count)])

    run = inputs(0, 0, 0, 10)
    assert_array_equal(inputs(0, 0, 5, 5), run[5:])
    everything = np.concatenate([run, inputs(0, 1, 0, 10), inputs(1, 0, 0, 10)])
    assert len(np.unique(everything[:, 0, -1])) == 30


def test_intervals_are_drawn_equally_often_whatever_their_length(paired):
    batches = Batches(paired([0, 1, 101, 102], [CELLS] * 4), Kinetic(), TrainOptions(batch_size=30))
    inputs, _ = next(batches.stream(0))
    assert_array_equal(inputs[:, -3:].sum(axis=0), [20, 20, 20])


@pytest.mark.parametrize(
    ("t1", "plan", "message"),
    [
        (0, np.eye(20), "forwards"),
        (1, np.eye(19), "shape"),
        (1, np.zeros((20, 20)), "empty"),
        (1, np.eye(20) * np.nan, "NaN"),
    ],
)
def test_a_bad_interval_is_refused(t1, plan, message):
    with pytest.raises(InputError, match=message):
        Interval(0, t1, CELLS, CELLS, csr_array(plan))
