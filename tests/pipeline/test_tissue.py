"""Turning, alignment and growth, from the input to the prediction."""

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData, read_h5ad
from numpy.testing import assert_allclose

import tpdate_dist as tpd
from tpdate_dist.alignment.rotations import degrees
from tpdate_dist.datasets.simulate import tissue


def turn(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]])


def test_a_turning_tissue_follows_its_arc(quick_fit):
    adata = tpd.simulate("rotation", cells=200)
    adata.obsm["spatial"] = adata.obsm["spatial"] * 500 + [7000, -3000]
    model = quick_fit(adata, features="X", hold_out=[0.5], steps=100)
    start = adata[adata.obs["time"] == 0].obsm["spatial"] - [7000, -3000]
    predicted = model.predict(1 / 3, source="earlier")
    assert_allclose(predicted.obsm["spatial"] - [7000, -3000], start @ turn(30).T, atol=10)
    velocity = model.predict(0, velocity=True).obsm["velocity_spatial"]
    assert_allclose(velocity, np.pi / 2 * start @ turn(90).T, atol=40)
    paths = model.trajectories(1, at=[2 / 3, 0]).obsm["spatial"] - [7000, -3000]
    assert_allclose(paths, np.vstack([start @ turn(60).T, start]), atol=10)

    # Expression stands still here, so every method has it right but for rounding.
    verdict = model.evaluate(metrics=["expression_w2", "spatial_mse"]).attrs["verdict"]
    assert "level in expression W₂" in verdict[0]


@pytest.fixture(scope="module")
def scattered():
    """One tissue three times, each on a slide of its own; the later two are turned over."""
    adata = tpd.simulate("rotation", cells=200)
    first = adata[adata.obs["time"] == 0].obsm["spatial"] * 100 + 1000
    poses = {0: np.eye(2), 0.5: turn(200) * [1, -1], 1: turn(130) * [1, -1]}
    for time, matrix in poses.items():
        adata.obsm["spatial"][adata.obs["time"] == time] = first @ matrix.T + 3000 * time
    return adata, first


def test_slices_are_aligned_and_scored_in_the_first_frame(quick_fit, scattered):
    adata, first = scattered
    model = quick_fit(adata, features="X", hold_out=[0.5], align="mirror", steps=100)
    last = adata[adata.obs["time"] == 1].obsm["spatial"]
    moved = np.column_stack([last, np.ones(200)]) @ model.transforms[1].T
    assert_allclose(moved[:, :2], first, atol=2)
    assert_allclose(model.transforms[0], np.eye(3), atol=1e-9)
    assert_allclose(model.predict(1).obsm["spatial"], first, atol=2)
    assert_allclose(model.predict(0.5, source="later").obsm["spatial"], first, atol=5)
    assert model.evaluate(metrics=["spatial_mse"])["spatial_mse"].max() < 1e-5


@pytest.mark.filterwarnings("ignore:Slice 1 matches")  # No pose fits the wrong side.
def test_a_flip_can_be_overruled(quick_fit, scattered):
    options = {"features": "X", "hold_out": [0.5], "align": "mirror", "flip": {1: False}}
    assert np.linalg.det(quick_fit(scattered[0], **options).transforms[1]) == pytest.approx(1)


def test_a_slice_that_looks_turned_over_gets_a_warning(quick_fit, scattered):
    with pytest.warns(tpd.TpdateWarning, match="Slice 1.*align='mirror'"):
        quick_fit(scattered[0], features="X", hold_out=[0.5])


def test_a_merfish_section_is_recovered_however_it_is_turned(quick_fit, shared_data):
    fixed, moving = (read_h5ad(shared_data / f"merfish/merfish_{k}_paste.h5ad") for k in (4, 9))
    published, placed = np.array(moving.obsm["spatial"]), []
    for angle in (130, -104):
        moving.obsm["spatial"] = raw = published @ turn(angle).T + 5000
        model = quick_fit([fixed, moving], time_key="slice_id", align="rigid", tolerance=0.1)
        matrix = model.transforms[0.09]
        assert degrees(matrix[:2, :2] @ turn(angle)) < 2
        placed.append(raw @ matrix[:2, :2].T + matrix[:2, 2])
        assert_allclose(model.predict(0.09).obsm["spatial"], placed[-1], atol=0.01)
    assert_allclose(*placed, atol=1e-3 * np.ptp(published))


def test_a_type_that_triples_keeps_to_itself_only_with_growth(quick_fit):
    adata = tissue(1500, 0, change=0, growth=3)
    options = {"features": "X", "label_key": "cell_type", "hold_out": [0.5], "align": "none"}
    before, after = (adata.obs["cell_type"][adata.obs["time"] == time] for time in (0, 1))

    def changing_type(model):
        staying = pd.Series(np.diag(table := model.transitions(1, 0)), table.index)
        return 1 - (staying * after.value_counts(normalize=True)).sum()

    model = quick_fit(adata, growth=True, **options)
    assert model.growth(0)["factor"][before == "type_00"].mean() == pytest.approx(3, rel=0.2)
    assert changing_type(model) < changing_type(balanced := quick_fit(adata, **options)) / 2
    assert model.transitions(1, 0).iloc[0, 0] > 0.9
    assert balanced.transitions(1, 0).iloc[0, 0] < 0.5


@pytest.fixture(scope="module")
def growing():
    """Three types in three places. Type a triples, and both slices are samples of 300 cells."""
    rng = np.random.default_rng(0)
    kinds = np.concatenate([np.repeat([0, 1, 2], 100), np.repeat([0, 1, 2], [180, 60, 60])])
    features = 6 * np.eye(3)[kinds] + rng.normal(size=(600, 3))
    positions = np.array([[0, 0], [3, 0], [0, 3]])[kinds] + rng.uniform(-1, 1, (600, 2))
    obs = pd.DataFrame({"time": np.repeat([0, 2], 300), "kind": np.array(list("abc"))[kinds]})
    return AnnData(features, obs=obs.rename(str), obsm={"spatial": positions})


def test_numbers_and_shares_follow_growth(quick_fit, growing, tmp_path):
    options = {"features": "X", "label_key": "kind", "growth": True, "align": "none"}
    relative = quick_fit(growing, out=tmp_path, **options).growth(0)["factor"]
    model = quick_fit(growing, out=tmp_path, total_mass={0: 3, 2: 5}, **options)
    growth = model.growth(0)
    assert_allclose(growth["factor"], relative * 5 / 3, rtol=1e-6)
    assert_allclose(np.exp(2 * growth["rate"]), growth["factor"], rtol=1e-5)
    assert_allclose(growth["factor"].groupby(growing.obs["kind"]).mean(), [3, 1, 1], rtol=0.2)

    halfway = np.array([np.sqrt(3), 1, 1])
    both = model.predict(1)
    assert both.obs_names.is_unique
    assert_allclose(both.obs["kind"].value_counts()[list("abc")], 100 * halfway, rtol=0.1)
    for source in ("both", "earlier", "later"):
        obs = model.predict(1, source=source).obs
        assert_allclose(obs.groupby("kind", observed=True)["mass"].sum(), halfway, rtol=0.1)
    assert len(model.predict(1, source="earlier")) == 300
    with pytest.raises(tpd.InputError, match="except the last"):
        model.growth(2)
