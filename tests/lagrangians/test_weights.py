import warnings

import numpy as np
import pytest
from anndata import AnnData

import tpdate_dist as tpd
from tpdate_dist.lagrangians.weights import default_weights, signal_share, spread

MODALITIES = {"features": slice(0, 30), "spatial": slice(30, 32)}


def slice_with(share, in_layers):
    """Four types, which have that share of the features' variance."""
    rng = np.random.default_rng(0)
    positions = rng.random((3000, 2))
    types = (positions[:, 0] * 4).astype(int) if in_layers else rng.integers(4, size=3000)
    signal = np.eye(30)[types] * np.sqrt(share / 0.75)
    return signal + rng.normal(0, np.sqrt((1 - share) / 30), signal.shape), positions


@pytest.mark.parametrize("share", [0, 0.2, 0.7])
def test_the_share_of_signal_in_layers_is_found(share):
    assert signal_share(*slice_with(share, in_layers=True)) == pytest.approx(share, abs=0.04)


@pytest.mark.parametrize("share", [0.5, 0.7, 1])
def test_mixed_types_give_a_close_lower_bound(share):
    assert share - 0.1 < signal_share(*slice_with(share, in_layers=False)) < share + 0.02


@pytest.mark.parametrize(("share", "factor"), [(1, 1), (0.5, 4)])
def test_noise_raises_the_weight_of_position(share, factor):
    states = [np.hstack(slice_with(share, in_layers=True))]
    plain, found = (
        default_weights([spread(s, MODALITIES, on) for s in states], MODALITIES)
        for on in (False, True)
    )
    assert found["spatial"] == pytest.approx(factor * np.array(plain["spatial"]), rel=0.2)
    assert found["features"] == plain["features"]


def test_two_grids_of_noise_stay_in_place_with_a_converged_plan():
    rng = np.random.default_rng(0)
    grid = np.mgrid[:25, :25].reshape(2, -1).T.astype(float)
    slices = [AnnData(rng.normal(size=(len(grid), 50)), obsm={"spatial": grid}) for _ in range(2)]
    quick = {"steps": 1, "engine": "local", "tracking_uri": "none", "quiet": True}
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The plan", tpd.TpdateWarning)
        plan = tpd.fit(slices, times=[0, 1], features="X", **quick).coupling(0, 1)
    assert plan.diagonal().sum() > 0.99
