"""The planner's choices against a search through all others, and its promises at many sizes."""

from itertools import pairwise, product

import numpy as np
import pytest

from tpdate_dist.execution import planner
from tpdate_dist.execution.planner import Pair, Room
from tpdate_dist.flow.options import TrainOptions

CPUS = [*range(1, 20), 32, 64, 512]


def pair(cells):
    return Pair(2 * cells, 52, 16)


def slowest(pairs, widths, ray):
    return max(
        own.seconds(width, Room(1, ray=ray)) for own, width in zip(pairs, widths, strict=True)
    )


@pytest.mark.parametrize("ray", [False, True])
def test_no_other_shards_end_sooner_or_as_soon_on_fewer_cpus(ray):
    rng = np.random.default_rng(0)
    for _ in range(30):
        pairs = [pair(int(10 ** rng.uniform(3.5, 6))) for _ in range(rng.integers(1, 4))]
        cpus = int(rng.integers(len(pairs), 10))
        every = [w for w in product(range(1, cpus + 1), repeat=len(pairs)) if sum(w) <= cpus]
        best = min(every, key=lambda widths: (slowest(pairs, widths, ray), sum(widths)))
        assert planner.shards(pairs, Room(cpus, ray=ray)) == list(best)


def test_pairs_go_side_by_side_before_any_is_sharded():
    assert planner.shards([pair(90_000)] * 39, Room(64, ray=True)) == [1] * 39
    assert planner.shards([pair(90_000)] * 39, Room(80, ray=True)) == [2] * 39
    assert planner.shards([pair(3000)], Room(64, ray=True)) == [1]
    (lone,) = planner.shards([pair(90_000)], Room(64, ray=True))
    assert 2 < lone < 8
    assert [Room(64, ray=True, node_cpus=8).on_actors(n) for n in (1, 2, 3)] == [False, False, True]
    assert Room(2, ray=True, node_cpus=1).on_actors(2)


def test_where_memory_holds_one_pair_it_gets_the_cpus():
    pairs = [pair(900_000)] * 4
    assert planner.shards(pairs, Room(4)) == [1] * 4
    assert planner.shards(pairs, Room(4, memory=1.9 * pairs[0].memory(1, Room(1)))) > [1] * 4
    widths = planner.shards(pairs[:1], Room(64, memory=12e9, ray=True))
    assert 1 < widths[0] < planner.shards(pairs[:1], Room(64, ray=True))[0]
    assert pairs[0].memory(widths[0], Room(1, ray=True)) <= 12e9


@pytest.mark.parametrize("count", [3, 39])
def test_more_cpus_never_couple_slower_where_memory_is_short(count):
    def seconds(cpus):
        own, room = pair(90_000), Room(cpus, 1e9)
        (width,) = set(planner.shards([own] * count, room))
        at_once = min(cpus // width, room.memory // own.memory(width, room))
        return -(-count // at_once) * own.seconds(width, room)

    assert all(later <= earlier for earlier, later in pairwise(map(seconds, CPUS)))


@pytest.mark.parametrize("cells", [5000, 90_000, 900_000])
@pytest.mark.parametrize("count", [1, 3])
def test_more_cpus_never_plan_a_slower_fit(cells, count):
    def seconds(cpus):
        pairs, room = [pair(cells)] * count, Room(cpus, ray=True)
        widths = planner.shards(pairs, room)
        coupling = slowest(pairs, widths, True)
        given = {"scalable": True, "coupling_cpus": sum(widths), "coupling_seconds": coupling}
        plan = planner.training(count, TrainOptions(), room, **given)
        start = max(planner.TRAIN_START_SECONDS - plan.early * coupling, 0) * (plan.width > 1)
        training = start + planner.training_seconds(plan.options, plan.width)
        return -(-count // cpus) * (coupling + training)

    assert all(later <= earlier + 1e-9 for earlier, later in pairwise(map(seconds, CPUS)))


def test_workers_take_fewer_steps_only_if_the_user_gave_none():
    given = {"room": Room(8, ray=True), "coupling_cpus": 4, "coupling_seconds": 20}
    scaled = planner.training(1, TrainOptions(), scalable=True, **given)
    assert (scaled.width, scaled.options.batch_size, scaled.early) == (4, 4 * 256, True)
    assert scaled.options.steps <= 500
    options = TrainOptions(steps=3000, batch_size=2048)
    kept = planner.training(1, options, **given)
    assert kept.width > 1
    assert kept.options == options
    assert planner.training(1, TrainOptions(), Room(8, ray=True), scalable=True).width == 1
    assert planner.training(8, options, **given).width == 1


def test_an_interval_is_cut_into_blocks_only_for_cpus_that_would_idle():
    assert planner.blocks([4] * 39, 2) == [1] * 39
    assert planner.blocks([4] * 39, 512) == [4] * 39
    assert planner.blocks([100], 4) == [4]


def test_trials_go_side_by_side_and_widen_only_on_large_slices():
    room = Room(64, ray=True, node_cpus=16)
    assert planner.trial_width(100, pair(90_000), 1, room) == 1
    assert planner.trial_width(25, pair(90_000), 1, room) == 2
    assert planner.trial_width(4, pair(2000), 1, room) == 1
    assert planner.trial_width(1, pair(900_000), 3, room) == 16
