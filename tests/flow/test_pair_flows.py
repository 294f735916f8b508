"""The pair field and the decomposition, on the positions of the rotation benchmark."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tpdate_dist.datasets.simulate import simulate
from tpdate_dist.flow.batches import PairSampler
from tpdate_dist.flow.field import Field, InteractionField, PairField
from tpdate_dist.flow.integrate import integrate
from tpdate_dist.flow.mean_field import MeanField
from tpdate_dist.lagrangians import Fusion

TURNING = Fusion(1, 16)
LARGER = {"steps": 700, "width": 64, "depth": 3, "batch_size": 128}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture(scope="module")
def intervals(paired):
    data = simulate("rotation", cells=200)
    return paired([0, 4], [data.obsm["spatial"][data.obs["time"] == time] for time in (0, 1)])


@pytest.fixture(scope="module")
def particle(intervals, fit):
    return fit(intervals, TURNING, **LARGER).weights


@pytest.fixture(scope="module")
def pair_field(intervals, fit):
    return PairField(fit(intervals, TURNING, kind="pair", **LARGER).weights)


@pytest.fixture(scope="module")
def interaction(intervals, particle, fit):
    return fit(intervals, TURNING, kind="interaction", base=particle, **LARGER).weights


def velocities(pair_field, x, y, time):
    return np.hsplit(pair_field.velocity(np.hstack([x, y]), time), 2)


def on_the_way(intervals, lagrangian, count=2000):
    u, pair = PairSampler(intervals[0], lagrangian).draw(count, np.random.default_rng(9))
    return pair.x, pair.y, 4 * u


def test_the_pair_field_carries_the_product_of_the_first_slice_to_that_of_the_last(
    intervals, pair_field
):
    source, target = intervals[0].source, intervals[0].target
    i, j = np.random.default_rng(0).integers(200, size=(2, 1000))
    pairs = np.hstack([source[i], source[j]])
    reached = integrate(pair_field.velocity, pairs, 0, 4, knots=(0, 4))
    assert rms(reached - np.hstack([target[i], target[j]])) < 0.03 * rms(target - source)
    x, y = np.hsplit(integrate(pair_field.velocity, pairs, 0, 2, knots=(0, 4)), 2)
    apart = [np.linalg.norm(q, axis=1) for q in (x - y, source[i] - source[j])]
    assert rms(np.subtract(*apart)) < 0.04 * rms(apart[1])


def test_the_pair_field_has_the_swap_symmetry(intervals, pair_field):
    x, y, time = on_the_way(intervals, TURNING)
    assert_array_equal(velocities(pair_field, x, y, time), velocities(pair_field, y, x, time)[::-1])


def test_averaged_over_partners_the_pair_field_is_the_particle_field(
    intervals, pair_field, particle
):
    """Pairs follow π_t, so their mean within a small region estimates E[u¹ | x]."""
    x, y, time = on_the_way(intervals, TURNING, 40_000)
    u1 = velocities(pair_field, x, y, time)[0]
    gap = u1 - Field(particle).velocity(x, time)
    corners = np.floor(np.column_stack([2 * x, time]))
    _, region, counts = np.unique(corners, axis=0, return_inverse=True, return_counts=True)
    means = [gap[region == one].mean(axis=0) for one in np.flatnonzero(counts > 200)]
    assert len(means) > 50
    # Most of what remains is the small particle network's blur between the arms.
    assert rms(means) < 0.06 * rms(u1)
    assert rms(means) < 0.3 * rms(gap)


def test_the_interaction_vanishes_without_lambda(intervals, fit):
    base = fit(intervals, Fusion(1, 0), steps=500).weights
    rest = fit(intervals, Fusion(1, 0), kind="interaction", base=base).weights
    x, y, time = on_the_way(intervals, Fusion(1, 0))
    f = InteractionField(rest).velocity(x, y, time)
    assert rms(f) < 0.02 * rms(Field(base).velocity(x, time))


def test_with_lambda_it_does_not_and_completes_the_pair_field(
    intervals, particle, interaction, pair_field
):
    x, y, time = on_the_way(intervals, TURNING)
    b = Field(particle).velocity(x, time)
    f = InteractionField(interaction).velocity(x, y, time)
    assert rms(f) > 0.15 * rms(b)
    assert rms(b + f - velocities(pair_field, x, y, time)[0]) < 0.25 * rms(f)


def test_the_mean_field_reaches_the_last_slice(intervals, particle, interaction):
    source, target = intervals[0].source, intervals[0].target
    reached = MeanField.from_weights(interaction, particle).simulate(source, 0, 4)
    assert rms(reached - target) < 0.08 * rms(target - source)


def test_a_users_base_gets_times_and_gives_velocities_in_her_units(intervals, paired, fit):
    def base(states, times):
        return np.column_stack([times, np.zeros_like(times)])

    cells = intervals[0].source
    rest = fit(paired([2, 6], [cells, cells + 8]), kind="interaction", base=base, steps=150).weights
    field = MeanField.from_weights(rest, base)
    own, added = field.velocities(cells + 2, 3, partners=32, rng=np.random.default_rng(0))
    assert_allclose(own, np.tile([3, 0], (200, 1)))
    assert_allclose(added, np.tile([-1, 2], (200, 1)), atol=0.1)
