"""A predicted slice is one tissue. The truth here is known from how each series was made."""

import anndata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

import tpdate_dist as tpd
from tests.same import assert_same
from tpdate_dist.metrics.coherence import morans_i
from tpdate_dist.metrics.scores import Cloud

FIT = {"times": [0, 1], "axis": "depth", "n_pcs": 8, "align": "none", "label_key": "kind"}


def section(rng, positions, kinds, factors=1.0):
    rates = np.where(np.arange(45) // 15 == kinds[:, None], 10.0, 1.0) * factors
    obs = pd.DataFrame({"kind": kinds.astype(str)}).rename(index=str)
    return anndata.AnnData(rng.poisson(rates).astype("f4"), obs, obsm={"spatial": positions})


def grid(hexagonal, pitch=1.0, size=30):
    row, column = np.mgrid[:size, :size].reshape(2, -1)
    column = 2 * column + row % 2 if hexagonal else column
    steps = [0.5, 3**0.5 / 2] if hexagonal else [1, 1]
    return pitch * np.column_stack([column, row]) * steps, row, column


def moran(cells):
    return morans_i(Cloud(np.log1p(cells.X), cells.obsm["spatial"]))[0]


@pytest.fixture(scope="module", params=[2, 3])
def patchy(request, quick_fit):
    """Two slices with small patches of three types, which are unrelated between them."""
    rng, slices = np.random.default_rng(0), []
    for _ in range(2):
        s, centres = (rng.random((n, request.param)) for n in (1200, 200))
        slices.append(section(rng, s, KDTree(centres).query(s)[1] % 3))
    return slices, quick_fit(slices, eta=1e5, lam=0, **FIT)


def test_neighbours_are_as_alike_as_measured_ones_unless_texture_is_off(patchy):
    slices, model = patchy
    measured = np.mean([moran(own) for own in slices])
    tissue, mix = (model.predict(0.5, counts=True, texture=on) for on in (True, False))
    assert moran(tissue) / measured == pytest.approx(1, abs=0.1)
    assert moran(mix) / measured < 0.7
    assert not tissue.obs.duplicated(["source_cell", "source_time"]).any()
    wanted = pd.concat([own.obs["kind"] for own in slices]).value_counts(normalize=True)
    assert_allclose(
        tissue.obs["kind"].value_counts(normalize=True)[wanted.index], wanted, atol=0.02
    )


def test_nearby_times_are_nearly_the_same_tissue_and_the_ends_are_the_measured_ones(patchy):
    def kept_in_place(first, second):
        a, b = (
            pd.DataFrame(own.obsm["spatial"], pd.MultiIndex.from_frame(own.obs[source]))
            for own in map(patchy[1].predict, (first, second))
        )
        return np.mean(np.linalg.norm(a - b.reindex(a.index), axis=1) < 0.01)

    source = ["source_cell", "source_time"]
    assert kept_in_place(0.5, 0.51) > 0.6
    assert min(kept_in_place(0.005, 0), kept_in_place(0.995, 1)) > 0.97
    assert kept_in_place(1e-9, 0) == 1


def test_a_section_does_not_depend_on_what_was_predicted_before(patchy, monkeypatch):
    patchy[1].predict([0.2, 0.9], texture=False)
    monkeypatch.setattr("tpdate_dist.runs.run._KEPT_BYTES", 0)
    monkeypatch.setattr("tpdate_dist.runs.run._ALWAYS_KEPT", 1)
    fresh = tpd.load(patchy[1].path)
    assert_same(fresh.predict(0.4, counts=True), patchy[1].predict(0.4, counts=True))
    assert len(fresh._run._memory) <= 2


@pytest.mark.parametrize("layout", ["hexagonal", "square", "cells"])
def test_a_border_moves_and_stays_sharp(quick_fit, layout):
    rng, slices = np.random.default_rng(1), []
    for border in (6, 24):
        s = rng.uniform(0, 30, (900, 2)) if layout == "cells" else grid(layout == "hexagonal")[0]
        slices.append(section(rng, s, (s[:, 0] > border).astype(int)))
    model = quick_fit(slices, eta=1e6, lam=0, **FIT)
    for time in (0.25, 0.5):
        found = model.predict(time)
        wanted = found.obsm["spatial"][:, 0] > 6 + 18 * time
        assert np.mean((found.obs["kind"] == "1") == wanted) > 0.93
    mix = model.predict(0.5, texture=False)
    assert np.mean((mix.obs["kind"] == "1") == (mix.obsm["spatial"][:, 0] > 15)) < 0.8


@pytest.mark.filterwarnings("ignore::tpdate_dist.TpdateWarning")
@pytest.mark.parametrize("hexagonal", [True, False])
def test_spots_keep_their_lattice_and_their_numbering(quick_fit, hexagonal, tmp_path):
    rng, (s, row, column), slices = np.random.default_rng(2), grid(hexagonal, 100), []
    radii = np.linalg.norm(s - s.mean(axis=0), axis=1)
    for radius in (1200, 800):
        whole = section(rng, s, (radii > radius / 2).astype(int))
        whole.obs["array_row"], whole.obs["array_col"] = row + 7, column + 11
        slices.append(whole[radii < radius].copy())
    model = quick_fit(slices, steps=150, **FIT)
    found = model.predict(0.5)
    distances, nodes = KDTree(s).query(found.obsm["spatial"])
    assert distances.max() < 0.01
    assert len(set(nodes)) == len(nodes)
    assert set(np.flatnonzero(radii < 880)) <= set(nodes) <= set(np.flatnonzero(radii < 1120))
    assert_array_equal(found.obs[["array_row", "array_col"]], np.c_[row + 7, column + 11][nodes])
    volume = anndata.read_h5ad(model.volume(0.5, tmp_path / "volume.h5ad"))
    for key in ("array_row", "array_col"):
        wanted = [own.obs[key] for own in (slices[0], found, slices[1])]
        assert_array_equal(volume.obs[key], np.concatenate(wanted))
    assert "array_row" not in model.predict(0.5, source="earlier").obs


@pytest.mark.filterwarnings("ignore::tpdate_dist.TpdateWarning")
def test_two_pitches_give_one_between_them_and_cells_give_none(quick_fit):
    rng = np.random.default_rng(3)
    places = [grid(False, 1, 24)[0], grid(False, 2, 12)[0] + 0.5, rng.uniform(0, 23, (200, 2))]
    slices = [section(rng, s, (s[:, 0] > 12).astype(int)) for s in places]
    model = quick_fit(slices, **FIT | {"times": [0, 1, 2]})
    between = model.predict(0.5).obsm["spatial"]
    assert_allclose(KDTree(between).query(between, 2)[0][:, 1], 2**0.5, rtol=1e-4)
    assert len(between) == pytest.approx(24**2 / 2, rel=0.1)
    assert (model.predict([1.5, 2]).obs["array_row"] == -1).all()


@pytest.mark.parametrize("form", ["counts", "logged"])
def test_a_section_is_one_batch_and_composition_is_no_batch(quick_fit, form):
    rng = np.random.default_rng(4)
    factors = rng.lognormal(0, 0.5, 45)
    kinds = [(rng.random(800) < share).astype(int) for share in (0.2, 0.7)]
    slices = [
        section(rng, rng.random((800, 2)), *own) for own in zip(kinds, (1, factors), strict=True)
    ]
    for own in slices:
        own.X = np.log1p(own.X) if form == "logged" else own.X
    model = quick_fit(slices, **FIT)
    found = model.predict(0.5, counts=True)
    values, later = (
        np.expm1(found.X) if form == "logged" else found.X,
        found.obs["source_time"] == 1,
    )
    for kind in (0, 1):
        wanted = np.where(np.arange(45) // 15 == kind, 10, 1) * factors**0.5
        for side in (later, ~later):
            ratios = values[side & (found.obs["kind"] == str(kind))].mean(axis=0) / wanted
            assert np.median(np.abs(np.log(ratios))) < 0.08
    for x in (found.obsm["X_pca"], np.log1p(values)):
        near = KDTree(x).query(x, 11)[1][:, 1:]
        assert np.mean(later.to_numpy()[near] == later.to_numpy()[:, None]) < 0.75
    assert_array_equal(model.predict(1, counts=True).X, slices[1].X)


def test_velocities_are_those_of_the_moving_tissue(embryo_model):
    before, now, after = (
        embryo_model.predict(time, velocity=True, texture=False) for time in (10.999, 11, 11.001)
    )
    assert list(before.obs["source_cell"]) == list(after.obs["source_cell"])
    for slot, name in [("spatial", "velocity_spatial"), ("X_pca", "velocity_pca")]:
        change = (after.obsm[slot] - before.obsm[slot]) / 0.002
        assert_allclose(now.obsm[name], change, atol=0.02 * np.abs(change).max())


@pytest.mark.filterwarnings("ignore::tpdate_dist.TpdateWarning")
@pytest.mark.parametrize("axis", ["time", "depth"])
@pytest.mark.parametrize("sizes", [(2, 2), (3, 40), (15, 14)])
def test_tiny_slices_of_equal_cells_give_finite_cells(quick_fit, sizes, axis):
    rng = np.random.default_rng(5)
    slices = [anndata.AnnData(np.ones((n, 1)), obsm={"spatial": rng.random((n, 2))}) for n in sizes]
    slices[1].X[0] = 2
    model = quick_fit(slices, times=[0, 1], features="X", axis=axis, align="none", steps=2)
    found = model.predict([1e-12, 0.3, 1 - 1e-12], velocity=True)
    assert all(np.isfinite(values).all() for values in found.obsm.values())
    assert found.n_obs == sizes[0] + round(0.7 * sizes[0] + 0.3 * sizes[1]) + sizes[1]


@pytest.mark.parametrize("deeper", [1, 2])
def test_a_batch_that_only_the_counts_show_is_taken_out(quick_fit, deeper):
    """The features are normalised, so they do not see how deeply a section was sequenced."""
    rng = np.random.default_rng(0)
    slices = [section(rng, rng.random((300, 2)), np.arange(300) % 3, own) for own in (1, deeper)]
    for own in slices:
        own.obsm["corrected"] = rng.normal(np.eye(3)[np.arange(300) % 3], 0.1)
    cells = quick_fit(slices, features="corrected", **FIT).predict(0.5, counts=True)
    totals = cells.to_df().sum(axis=1).groupby(cells.obs["source_time"]).mean()
    assert_allclose(totals, 180 * deeper**0.5, rtol=0.03)
    if deeper == 1:
        own = cells[cells.obs["source_time"] == 0]
        assert_array_equal(own.X, slices[0][own.obs["source_cell"]].X)


def test_copies_of_a_grown_cell_lie_apart(quick_fit):
    rng = np.random.default_rng(0)
    slices = [section(rng, rng.random((150, 2)), np.arange(150) % 3) for _ in range(2)]
    model = quick_fit(slices, growth=True, total_mass={0: 1, 1: 6}, **FIT | {"axis": "time"})
    for time in (0.3, 0.95):
        positions = model.predict(time).obsm["spatial"]
        assert len(np.unique(positions, axis=0)) == len(positions) == round(150 * 6**time)


def test_a_label_named_like_our_columns_is_kept(quick_fit):
    rng = np.random.default_rng(0)
    slices = [section(rng, rng.random((30, 2)), np.arange(30) % 3) for _ in range(2)]
    for own in slices:
        own.obs["mass"] = own.obs["source_cell"] = own.obs["kind"]
    keys = {"label_key": ["kind", "mass", "source_cell"]}
    obs = quick_fit(slices, growth=True, **FIT | keys).predict(0.5).obs
    assert list(obs["mass_input"]) == list(obs["source_cell_input"]) == list(obs["kind"])


def test_a_z_that_only_tells_the_depth_changes_no_copys_score(quick_fit):
    rng, scores = np.random.default_rng(0), []
    flat = [section(rng, s, (3 * s[:, 0]).astype(int)) for s in rng.random((3, 200, 2))]
    raised = [own.copy() for own in flat]
    for own, z in zip(raised, (0, 0.2, 0.8), strict=True):
        own.obsm["spatial"] = np.column_stack([own.obsm["spatial"], np.full(200, z)])
    for slices in (flat, raised):
        model = quick_fit(slices, hold_out=0.5, scale="none", **FIT | {"times": [0, 0.5, 1]})
        found = model.evaluate(methods=["copy-earlier", "copy-later"], metrics=["spatial_w2"])
        scores.append(found["spatial_w2"])
    assert_allclose(*scores, rtol=1e-4)
