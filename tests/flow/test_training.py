import re

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from tpdate_dist.flow.field import Field, PairField, perceptron
from tpdate_dist.flow.integrate import integrate
from tpdate_dist.flow.network import Network
from tpdate_dist.flow.options import choose_device
from tpdate_dist.flow.training import TrainOptions, train
from tpdate_dist.interface.errors import InputError, TpdateError
from tpdate_dist.lagrangians import Fusion, Kinetic

CELLS = np.random.default_rng(0).uniform(-1, 1, size=(300, 2))


def turned(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return CELLS @ np.array([[cos, sin], [-sin, cos]])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def integrated(trained, states, t_from, t_to):
    field = Field(trained.weights)
    return integrate(field.velocity, states, t_from, t_to, knots=field.knots)


@pytest.mark.parametrize("paper", [False, True])
def test_travelling_pairs_follow_a_turn_that_straight_lines_cut(paper, paired, fit):
    """Straight lines shrink the tissue to cos 45° of its size, pairs to about (1 + cos 45°)/2."""
    intervals, shrunk = paired([0, 1], [CELLS, turned(90)]), np.sqrt(0.5)
    straight = integrated(fit(intervals, paper=paper, steps=600), CELLS, 0, 0.5)
    curved = fit(intervals, Fusion(1, 16), paper=paper, steps=600)
    assert rms(straight - shrunk * turned(45)) < 0.02
    assert rms(integrated(curved, CELLS, 0, 0.5) - (1 + shrunk) / 2 * turned(45)) < 0.03
    assert rms(integrated(curved, turned(90), 1, 0) - CELLS) < 0.05


def test_short_and_long_intervals_with_small_and_large_motion_are_all_learned(paired, fit):
    times, slices = [0, 1, 101, 102], [CELLS, turned(40), turned(0), turned(0.4)]
    trained = fit(paired(times, slices), steps=500)
    for k in range(3):
        middle = (slices[k] + slices[k + 1]) / 2
        for end in (k, k + 1):
            reached = integrated(trained, slices[end], times[end], (times[k] + times[k + 1]) / 2)
            assert rms(reached - middle) < 0.05 * rms(slices[end] - middle)


def test_units_of_time_and_of_each_modality_do_not_matter(paired, fit):
    slices = np.array([np.hstack([CELLS**2, CELLS]), np.hstack([CELLS**3, turned(30)])])
    units, options = np.array([1e4, 1e4, 1e-3, 1e-3]), {"blocks": [slice(0, 2), slice(2, 4)]}
    options["bfloat16"] = False
    plain = fit(paired([0, 1], slices), steps=40, **options)
    scaled = fit(paired([1e9, 1e9 + 86400], (slices + 3) * units), steps=40, **options)
    reached = integrated(scaled, (slices[0] + 3) * units, 1e9, 1e9 + 43200)
    assert_allclose(reached / units - 3, integrated(plain, slices[0], 0, 0.5), atol=1e-4)


def test_positions_are_not_drowned_by_many_noisy_features(paired, fit):
    features = 10 * np.random.default_rng(1).normal(size=(2, len(CELLS), 50))
    slices = np.concatenate([features, [CELLS, turned(30)]], axis=2)
    middle = slices.mean(axis=0)[:, 50:]
    as_one, apart = (
        rms(
            integrated(fit(paired([0, 1], slices), blocks=blocks), slices[0], 0, 0.5)[:, 50:]
            - middle
        )
        for blocks in ([], [slice(0, 50), slice(50, 52)])
    )
    assert apart < 0.7 * as_one


@pytest.mark.parametrize("noise", [0, 1e-5])
def test_almost_no_motion_is_learned_as_almost_none(noise, paired, fit):
    later = CELLS + noise * np.random.default_rng(1).normal(size=CELLS.shape)
    trained = fit(paired([0, 1], [CELLS, later]), Fusion(1, 16), steps=40)
    assert np.abs(integrated(trained, CELLS, 0, 1) - CELLS).max() < noise + 1e-6


def test_bfloat16_changes_the_field_far_less_than_another_seed(paired, fit):
    intervals = paired([0, 1], [CELLS, turned(60)])
    exact, halved, other = (
        Field(fit(intervals, bfloat16=short, seed=seed).weights).velocity(CELLS, 0.2)
        for short, seed in [(False, 0), (True, 0), (False, 1)]
    )
    assert rms(halved - exact) < 0.25 * rms(other - exact)


def test_resuming_from_a_checkpoint_is_exact(paired, fit):
    intervals, saved = paired([0, 1, 3], [CELLS, turned(30), turned(90)]), []
    options = {"steps": 25, "batch_size": 500}
    whole = fit(intervals, hooks={"checkpoint": saved.append}, **options)
    assert len(saved) == 10
    for arrays in (saved[0], whole.weights):
        assert all(re.fullmatch(r"[\w.]+", name) and arrays[name].ndim for name in arrays)
    for resume in (saved[0], saved[3], saved[3], saved[-1]):
        resumed = fit(intervals, hooks={"resume": resume}, **options)
        assert_array_equal(resumed.losses, whole.losses)
        np.testing.assert_equal(resumed.weights, whole.weights)


def test_the_default_network_is_the_papers(paired):
    updates, state = [], torch.get_rng_state()
    intervals = paired([0, 1], [CELLS, turned(30)])
    trained = train(intervals, Kinetic(), TrainOptions(steps=2), progress=updates.append)
    shapes = [trained.weights[f"network.{index}"].shape for index in range(0, 12, 2)]
    assert shapes == [(128, 3), *[(128, 128)] * 4, (2, 128)]
    assert [(update.stage, update.done) for update in updates] == [("train", 1), ("train", 2)]
    assert updates[-1].values["loss"] == trained.losses[-1]
    assert torch.equal(state, torch.get_rng_state())


def test_numpy_evaluates_the_network_as_torch_does():
    network = Network.random([2, 16, 16, 3], np.random.default_rng(0))
    inputs = (CELLS * np.logspace(-2, 4, len(CELLS))[:, None]).astype(np.float32)
    found = perceptron(list(network.to_weights().values()), inputs)
    assert_allclose(found, network(torch.from_numpy(inputs)).detach(), rtol=1e-3, atol=1e-5)


def test_a_field_refuses_what_it_was_not_trained_for(paired, fit):
    weights = fit(paired([2, 5], [CELLS, CELLS]), steps=1).weights
    with pytest.raises(InputError, match="from 2 to 5"):
        Field(weights).velocity(CELLS, 5.1)
    with pytest.raises(InputError, match="shape"):
        Field(weights).velocity(CELLS[:, :1], 3)
    with pytest.raises(InputError, match="kind 'pair'"):
        PairField(weights)


def test_a_loss_that_overflows_stops_the_run(paired, fit):
    with pytest.raises(TpdateError, match="NaN or infinite by step 1"):
        fit(paired([0, 1], [CELLS, CELLS * 1e25]), paper=True, steps=5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps is 0"),
        ({"kind": "triple"}, "particle, pair"),
        ({"kind": "interaction"}, "base"),
        ({"batch_size": 1, "hooks": {"world": 2}}, "--batch-size"),
    ],
)
def test_bad_options_are_refused(options, message, paired, fit):
    with pytest.raises(InputError, match=message):
        fit(paired([0, 1], [CELLS, CELLS]), **options)


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a GPU")
def test_an_absent_gpu_is_an_error_only_when_asked_for():
    assert choose_device("auto") == "cpu"
    with pytest.raises(InputError, match="--device cpu"):
        choose_device("cuda")


@pytest.mark.parametrize("rate", [0, -0.01])
def test_a_learning_rate_that_is_not_positive_is_refused(rate):
    with pytest.raises(InputError, match="learning_rate"):
        TrainOptions(learning_rate=rate)
