import shutil

import anndata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_matrix, issparse

import tpdate_dist as tpd
from tpdate_dist.cli import main

FIT = {"n_genes": 20, "n_pcs": 5, "align": "none"}


def dense(values):
    return values.toarray() if issparse(values) else np.asarray(values)


def two_types(rng, shares, switch=0):
    """Types mixed in a square. By time 1, gene 0 of type a has risen by `switch`."""
    slices = []
    for time, share in enumerate(shares):
        a = rng.random(400) < share
        rates = np.where((np.arange(30) % 3 == 1) == a[:, None], 8.0, 0.2)
        rates[:, [0, 3]] = 0.2 + switch * time * a[:, None]
        obs = pd.DataFrame({"type": np.where(a, "a", "b"), "area": rng.random(400), "fov": time})
        obs.index = [f"{time}-{k}" for k in range(400)]
        var = pd.DataFrame({"id": [f"E{k}" for k in range(30)]}, [f"g{k}" for k in range(30)])
        values = csr_matrix(rng.poisson(rates).astype(np.int32))
        slices.append(anndata.AnnData(values, obs, var, obsm={"spatial": rng.random((400, 2))}))
    return slices


@pytest.fixture(scope="module")
def slices():
    return two_types(np.random.default_rng(0), [0.5, 0.5], switch=12)


@pytest.fixture(scope="module")
def model(quick_fit, slices):
    return quick_fit(slices, times=[0, 1], steps=300, chunk_cells=150, **FIT)


def sources(found, slices):
    return anndata.concat(slices)[found.obs["source_cell"]]


def test_a_fitted_time_is_the_measured_slice(model, slices):
    found = model.predict(1, counts=True, label_key=["area", "type", "fov"])
    assert isinstance(found.X, csr_matrix)
    assert found.X.dtype == np.int32
    assert_array_equal(dense(found.X), dense(slices[1].X))
    assert found.var.to_dict() == slices[1].var.to_dict()
    for key in ("area", "type", "fov"):
        assert_array_equal(found.obs[key], slices[1].obs[key])
    assert not found.obs["uncertainty"].any()


def test_a_gene_switches_on_halfway_and_the_rest_keep_their_noise(model, slices):
    found = model.predict(0.5, counts=True, label_key="type")
    values, own = dense(found.X), dense(sources(found, slices).X)
    a = (found.obs["type"] == "a").to_numpy()
    # Halfway from 0.2 to 12.2 is 3.0 in logged counts, and 6.2 in counts.
    for time in (0, 1):
        assert 2.5 < values[a & (found.obs["source_time"] == time), 0].mean() < 8.5
    assert values[~a, 0].mean() < 1
    assert np.corrcoef(values[a, 1], own[a, 1])[0, 1] > 0.8
    assert np.mean(values[:, 4:] == 0) == pytest.approx(np.mean(own[:, 4:] == 0), abs=0.03)
    assert_array_equal(values, dense(model.predict([0.2, 0.5], counts=True).X)[-len(values) :])


def test_sections_keep_their_own_counts_without_a_new_training(model, quick_fit, slices, tmp_path):
    out = shutil.copytree(model.path, tmp_path / "run")
    still = quick_fit(slices, times=[0, 1], steps=300, axis="depth", out=out, **FIT)
    assert still._run.trained.fingerprint == model._run.trained.fingerprint
    found = still.predict(0.5, counts=True, velocity=True)
    assert np.mean(dense(found.X)[:, 4:] == dense(sources(found, slices).X)[:, 4:]) > 0.95
    one_side = still.predict(0.5, counts=True, source="later")
    assert_array_equal(dense(one_side.X), dense(slices[1].X))
    assert not found.obsm["velocity_pca"].any()


def test_composition_changes_without_travel_or_change_of_type(quick_fit):
    slices = two_types(np.random.default_rng(1), [0.8, 0.2])
    model = quick_fit(slices, times=[0, 1], steps=300, **FIT)
    found = model.predict(0.5, counts=True, label_key="type")
    values, own = dense(found.X), sources(found, slices)
    marked = values[:, 1::3].sum(axis=1) / values.sum(axis=1)
    a = (found.obs["type"] == "a").to_numpy()
    assert a.mean() == pytest.approx(0.5, abs=0.06)
    assert np.mean(np.where(a, marked > 0.8, marked < 0.1)) > 0.95
    assert np.median(np.linalg.norm(found.obsm["spatial"] - own.obsm["spatial"], axis=1)) < 0.06
    assert_allclose(model.coupling(0, 1).sum(axis=0), 1 / 400, rtol=1e-3)


@pytest.mark.parametrize("form", ["dense", "logged", "scaled", "obsm"])
def test_the_inputs_form_is_kept(quick_fit, slices, form):
    given, options = [s.copy() for s in slices], dict(FIT)
    for s in given:
        logged = np.log1p(dense(s.X).astype(np.float32))
        s.X = {"logged": csr_matrix(logged), "scaled": logged - 1}.get(form, dense(s.X) * 1.0)
        s.obsm["latent"] = logged[:, :4]
    model = quick_fit(given, times=[0, 1], features="latent" if form == "obsm" else None, **options)
    found = model.predict([0, 0.5], counts=True)
    assert (issparse(found.X), found.X.dtype) == (issparse(given[0].X), given[0].X.dtype)
    start, between = np.split(dense(found.X), [400])
    assert_array_equal(start, dense(given[0].X))
    assert between[:, 4:].mean() == pytest.approx(start[:, 4:].mean(), abs=float(start.std()) / 10)
    assert np.array_equal(between, np.rint(between)) == (form in ("dense", "obsm"))


def test_trajectories_give_counts_in_the_order_asked_for(model, slices):
    found = model.trajectories(0, [300, 2, 170, 2], at=[0, 0.5], counts=True)
    assert_array_equal(dense(found.X[:4]), dense(slices[0].X[[300, 2, 170, 2]]))
    assert np.corrcoef(dense(found.X[:4]).ravel(), dense(found.X[4:]).ravel())[0, 1] > 0.8


@pytest.mark.parametrize("ending", ["h5ad", "zarr"])
def test_the_command_streams_what_python_returns(model, tmp_path, ending, monkeypatch):
    monkeypatch.setattr("tpdate_dist.prediction.counts._VALUES_AT_ONCE", 3000)
    out, read = tmp_path / f"out.{ending}", getattr(anndata, f"read_{ending}")
    options = ["--counts", "--label-key", "type", "area", "--out", str(out), "--quiet"]
    assert main(["predict", model.path, "--time", "0", "0.5", *options]) == 0
    written, wanted = read(out), model.predict([0, 0.5], counts=True, label_key=["type", "area"])
    assert issparse(written.X)
    assert_array_equal(dense(written.X), dense(wanted.X))
    assert written.var["id"].tolist() == wanted.var["id"].tolist()
    assert written.obs.astype(str).equals(wanted.obs.astype(str))
    assert_array_equal(dense(read(model.volume(0.5, out, counts=True)).X)[:800], dense(wanted.X))


def test_any_column_serves_for_transitions_and_a_wrong_one_is_named(model):
    assert (
        np.diag(model.transitions(0, 1, label_key="type").loc[["a", "b"], ["a", "b"]]).min() > 0.85
    )
    with pytest.raises(tpd.InputError, match=r"no column 'kind'.*'type', 'area'"):
        model.predict(0.5, label_key="kind")
    with pytest.raises(tpd.InputError, match="Give one of them"):
        model.predict(0.5, counts=True, genes=True)


def test_a_modality_named_like_the_features_overwrites_nothing(quick_fit, slices):
    given = [s.copy() for s in slices]
    for s in given:
        s.obsm["X_pca"] = s.obsm["spatial"][:, ::-1].copy()
    model = quick_fit(given, times=[0, 1], modalities={"X_pca": (1, 0)}, **FIT)
    found = model.predict(0, genes=True, velocity=True)
    assert found.obsm["X_pca"].shape == found.obsm["velocity_pca"].shape == (400, 5)
    assert_allclose(found.obsm["X_pca_input"], given[0].obsm["X_pca"], rtol=1e-6)


def test_uncertainty_is_where_the_neighbours_disagree(quick_fit):
    slices = two_types(np.random.default_rng(2), [1, 1])
    other = two_types(np.random.default_rng(3), [0])[0]
    corner = (slices[1].obsm["spatial"] < 0.35).all(axis=1)
    slices[1].X = csr_matrix(np.where(corner[:, None], dense(other.X), dense(slices[1].X)))
    model = quick_fit(slices, times=[0, 1], axis="depth", **FIT)
    found, near = model.predict(0.5), model.predict(0.02)
    inside, outside = (
        (side).all(axis=1) for side in (found.obsm["spatial"] < 0.3, found.obsm["spatial"] > 0.5)
    )
    assert found.obs["uncertainty"][inside].min() > 2 * found.obs["uncertainty"][outside].max()
    assert near.obs["uncertainty"].mean() < found.obs["uncertainty"].mean() / 3


@pytest.mark.parametrize("dtype", [">f8", ">i4", np.longdouble])
@pytest.mark.parametrize("stored", [False, True])
def test_columns_of_any_byte_order_or_precision_are_carried(quick_fit, tmp_path, dtype, stored):
    given = two_types(np.random.default_rng(1), [0.5, 0.5])
    for own in given:
        own.obs["size"], own.var["length"] = np.arange(400, dtype=dtype), np.arange(30, dtype=dtype)
    if stored:
        given[1].write_h5ad(tmp_path / "later.h5ad")
    model = quick_fit(
        [given[0], tmp_path / "later.h5ad" if stored else given[1]], times=[0, 1], **FIT
    )
    found = model.predict(1, counts=True, label_key="size")
    assert_array_equal(found.obs["size"], np.arange(400))
    assert_array_equal(found.var["length"], np.arange(30))
    assert given[0].obs["size"].dtype == dtype
