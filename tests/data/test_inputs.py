"""Coordinates, expression and cells as labs have them."""

import json
import logging

import dask.array
import h5py
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from anndata.io import write_elem
from scipy import sparse

import tpdate_dist as tpd
from tpdate_dist.inputs.open import open_inputs
from tpdate_dist.interface.errors import TpdateWarning
from tpdate_dist.interface.settings import Settings


def with_values(adata, values, genes=None):
    var = pd.DataFrame(index=adata.var_names if genes is None else genes)
    return AnnData(values, obs=adata.obs, var=var, obsm=dict(adata.obsm))


def logged(counts):
    totals = counts.sum(axis=1, keepdims=True)
    return np.log1p(counts / totals * np.median(totals))


@pytest.mark.parametrize(
    "change",
    [
        lambda xy: pd.DataFrame(xy, index=[f"cell{n}" for n in range(120)], columns=["x", "y"]),
        lambda xy: (4 * xy).astype(np.uint16),
        lambda xy: (xy + 1e6).astype(np.float32),
        lambda xy: xy / 1000 + 1e6,
        lambda xy: np.insert(xy, 2, 7.5, axis=1),
    ],
    ids=["frame", "unsigned", "offset", "millimetres", "constant z"],
)
def test_coordinates_give_the_same_states_and_come_back_as_given(
    clean, prepared, like_clean, change
):
    clean.obsm["spatial"] = change(clean.obsm["spatial"])
    like_clean(clean)
    given = np.asarray(clean.obsm["spatial"], dtype=float)[:40]
    for scale in ("unit", "none"):
        slices = prepared(clean, scale=scale)
        found = slices.to_user(slices.fitted[0].states()[:, 12:])
        np.testing.assert_allclose(found, given, rtol=0, atol=1e-6 * np.ptp(given[:, 0]))


def test_coordinates_in_obs(clean, like_clean):
    clean.obs[["x", "y"]] = clean.obsm.pop("spatial")
    clean.obs["y"] = clean.obs["y"].astype(str).astype("category")
    like_clean(clean, spatial_columns=["x", "y"])


def test_a_third_coordinate(parts, like_clean, refusal):
    parts[1].obsm["spatial"] = np.insert(parts[1].obsm["spatial"], 2, 0, axis=1)
    like_clean(parts)
    parts[1].obsm["spatial"][0, 2] = 1
    assert "2 columns in AnnData 1, but 3 in AnnData 2" in refusal(parts)
    assert open_inputs([parts[1]] * 2, Settings(times=[0, 1])).n_spatial == 3


def test_cells_may_share_a_position_but_not_all(clean, states, refusal):
    clean.obsm["spatial"][:60] = 5
    assert len(np.unique(states(clean)[:, 12:], axis=0)) == 61
    clean.obsm["spatial"][:] = 5
    assert "one position" in refusal(clean)


def test_a_far_outlier_does_not_move_the_other_cells(clean, states):
    expected = states(clean)
    clean.obsm["spatial"][5] = 1e7
    with pytest.warns(TpdateWarning, match="1 cell far outside the tissue, moved"):
        found = states(clean)
    np.testing.assert_allclose(np.delete(found, 5, 0), np.delete(expected, 5, 0), atol=1e-6)
    assert 0.5 < found[5, 12:].min() <= found[5, 12:].max() <= 1
    with pytest.warns(TpdateWarning, match="may dominate"):
        assert states(clean, scale="none")[5, 12] == 1e7


@pytest.mark.parametrize(
    "form",
    [
        sparse.csr_matrix,
        sparse.csc_matrix,
        sparse.csr_array,
        np.uint8,
        np.float16,
        lambda x: sparse.csr_matrix(x.astype(np.int64)),
        dask.array.from_array,
    ],
)
def test_forms_of_a_matrix(clean, like_clean, form):
    like_clean(with_values(clean, form(clean.X)))


def test_a_layer(clean, like_clean, refusal):
    clean.layers["counts"], clean.X = clean.X, None
    like_clean(clean, layer="counts")
    assert "no X. Its layers: 'counts'" in refusal(clean)
    assert "no layers['raw']. Its layers: 'counts'" in refusal(clean, layer="raw")


def test_logged_values_are_not_logged_again(clean, like_clean, notes):
    like_clean(with_values(clean, logged(clean.X)))
    assert "already logged" in notes.text


def test_logged_values_give_the_same_variable_genes(clean, prepared):
    already = with_values(clean, logged(clean.X))
    assert prepared(already, n_genes=5).genes == prepared(clean, n_genes=5).genes


def test_scaled_values_are_only_turned(clean, states, notes, refusal):
    values = logged(clean.X)
    clean.X = (values - values.mean(axis=0)) / values.std(axis=0)
    found = states(clean)[:, :12]
    np.testing.assert_allclose(found @ found.T, clean.X @ clean.X.T, atol=1e-4)
    assert "already scaled" in notes.text
    assert "cannot be counts" in refusal(clean, expression="counts")


def test_small_fractional_counts_can_be_declared(clean, prepared):
    clean.X /= 16
    assert prepared(clean).expression == "log"
    slices = prepared(clean, expression="counts")
    decoded = slices.decode(slices.fitted[0].states()[:, :12])
    np.testing.assert_allclose(decoded, logged(clean.X)[:40], atol=1e-5)


def test_one_logged_file_among_counts_is_refused(parts, refusal):
    parts[2].X = logged(parts[2].X)
    assert "'counts' in AnnData 1, but like 'log' in AnnData 3" in refusal(parts)


@pytest.mark.parametrize(
    ("change", "kinds"),
    [
        (lambda a, b: (a, logged(b)), ("counts", "log")),
        (lambda a, b: (logged(a), b / 0.7), ("log", "counts")),
        (lambda a, b: (logged(a), b / b.std(axis=0) - 1), ("log", "scaled")),
    ],
)
def test_each_slice_of_one_file_is_judged(clean, refusal, change, kinds):
    clean.X = np.vstack(change(clean.X[:80], clean.X[80:]))
    expected = "{!r} in the AnnData, but like {!r} in the AnnData (the slices at 0 and 3)"
    assert expected.format(*kinds) in refusal(clean)
    with pytest.warns(TpdateWarning, match="looks like"):
        open_inputs(clean, Settings(features="X"))


def test_slices_that_were_treated_alike_are_not_refused(clean, prepared):
    reporter = with_values(clean, (clean.X[:, :1] + 0.5) / 20, ["gfp"])
    reporter.X[80:] *= 100
    assert prepared(reporter).expression == "counts"
    clean.X[0, 0] = -0.5  # a background was subtracted
    assert prepared(clean).expression == "scaled"


def test_a_table_of_coordinates_goes_by_its_index(clean, like_clean, tmp_path):
    table = pd.DataFrame(clean.obsm["spatial"], clean.obs_names, ["x", "y"])
    clean.write_h5ad(tmp_path / "a.h5ad")
    with h5py.File(tmp_path / "a.h5ad", "r+") as file:
        write_elem(file["obsm"], "spatial", table[::-1])
    like_clean(tmp_path / "a.h5ad")


def test_tables_of_coordinates_with_their_columns_in_another_order(parts, like_clean):
    for part in parts:
        part.obsm["spatial"] = pd.DataFrame(part.obsm["spatial"], part.obs_names, ["u", "v"])
    parts[1].obsm["spatial"] = parts[1].obsm["spatial"][["v", "u"]]
    like_clean(parts)


def test_positions_within_each_field_of_view_get_a_warning(clean, like_clean, prepared):
    whole = clean.obsm["spatial_fov"] = clean.obsm["spatial"]
    clean.obs["fov"] = whole[:, 0] // 250
    like_clean(clean)
    clean.obsm["spatial"] = whole % [250, 1000]
    like_clean(clean, spatial_key="spatial_fov")
    with pytest.warns(TpdateWarning, match="lie on one another.*'spatial_fov'"):
        prepared(clean)


def test_python_prints_the_notes_of_the_command(clean, capsys, monkeypatch):
    monkeypatch.setattr(logging.getLogger("tpdate_dist"), "propagate", False)
    for quiet in (False, True):
        with pytest.raises(tpd.InputError, match="no slice"):
            tpd.fit(clean, align="mirror", flip={7: True}, quiet=quiet)
        assert ("is taken as counts" in capsys.readouterr().err) != quiet


def test_fewer_cells_than_components(clean, states):
    found = states(clean[[0, 1, 40, 41, 42]])
    assert found.shape == (5, 4 + 2)
    assert found.std(axis=0).min() > 0.01


def test_constant_genes(clean, like_clean, refusal):
    values = np.hstack([np.zeros((120, 1)), clean.X, np.full((120, 1), 5)])
    like_clean(with_values(clean, values, ["silent", *clean.var_names, "steady"]))
    assert "same in every fitted cell" in refusal(with_values(clean, np.ones(clean.shape)))


@pytest.mark.parametrize("which", [0, 2])
def test_genes_in_another_order(parts, like_clean, which):
    parts[which] = parts[which][:, ::-1]
    like_clean(parts)


@pytest.mark.filterwarnings("ignore:.*names are not unique")
def test_repeated_names_of_genes_and_cells(parts, like_clean, prepared):
    for part in parts:
        part.var_names = ["twin", "twin", "twin-1", *part.var_names[3:]]
        part.obs_names = ["same"] * 40
    like_clean(parts)
    slices = prepared(parts)
    assert slices.genes[:3] == ["twin", "twin-2", "twin-1"]
    assert slices.fitted[1].names().tolist() == ["same"] * 40


def test_only_shared_genes_are_used(parts, like_clean, notes, refusal):
    for n, part in enumerate(parts):
        values = np.hstack([part.X[:, :1] * 3, part.X])
        parts[n] = with_values(part, values, [f"only{n}", *part.var_names])
    like_clean(parts)
    assert "the 12 genes that the fitted slices share, of 15" in notes.text
    parts[1].var_names = parts[1].var_names + "b"
    for options in ({}, {"hold_out": 1}):
        assert "AnnData 2 shares none of its 13 genes" in refusal(parts, **options)


def test_interleaved_slices(clean, like_clean, tmp_path):
    mixed = clean[np.arange(120).reshape(3, 40).T.ravel()].copy()
    like_clean(mixed)
    mixed.write_h5ad(tmp_path / "mixed.h5ad")
    like_clean(tmp_path / "mixed.h5ad", chunk_cells=16)


def test_missing_labels(parts, prepared, refusal):
    parts[0].obs["cluster"] = [np.nan, *[2.0] * 39]
    parts[1].obs["cluster"] = ["", *["2"] * 39]
    with pytest.warns(TpdateWarning, match=r"AnnData 3 has no obs\['cluster'\]"):
        labels = [s.labels()["cluster"] for s in prepared(parts, label_key="cluster").fitted]
    assert [column.isna().sum() for column in labels] == [1, 1, 40]
    assert labels[0][1] == labels[1][1] == "2"
    assert "no obs['kind']. Its obs columns: 'time', 'type'" in refusal(parts, label_key="kind")


def test_a_cell_with_no_counts_is_kept(clean, prepared, notes):
    clean.X[3] = 0
    slices = prepared(clean)
    np.testing.assert_allclose(slices.decode(slices.fitted[0].states()[3:4, :12]), 0, atol=1e-5)
    assert "1 cell with no counts" in notes.text


def test_five_cells_against_960_and_a_slice_against_its_copy(clean, prepared):
    large = AnnData(np.tile(clean.X, (8, 1)), var=clean.var)
    large.obsm["spatial"] = np.tile(clean.obsm["spatial"], (8, 1))
    small, first, copy = prepared([clean[:5], large, large], times=[0, 1, 2]).fitted
    assert (small.cells, first.cells) == (5, 960)
    assert np.array_equal(small.states(), first.states()[:5])
    assert np.array_equal(first.states(), copy.states())


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300])
@pytest.mark.parametrize("slot", ["X", "obsm['spatial']"])
def test_invalid_values_are_refused_or_dropped(clean, states, refusal, slot, value):
    clean.X = clean.X.astype(float)
    expected = states(clean[np.delete(np.arange(120), [7, 90])])
    (clean.X if slot == "X" else clean.obsm["spatial"])[[7, 90], 1] = value
    message = refusal(clean)
    assert f"{slot} has missing, NaN or infinite values in 2 cells, first in 'cell7'" in message
    assert "--drop-invalid" in message
    with pytest.warns(TpdateWarning, match="2 cells"):
        np.testing.assert_allclose(states(clean, drop_invalid=True), expected, atol=1e-5)


def test_a_slice_with_no_valid_cell(clean, refusal):
    clean.X[:40] = np.nan
    with pytest.warns(TpdateWarning):
        assert "0 usable cells" in refusal(clean, drop_invalid=True)


def test_unusable_coordinates(clean, refusal):
    clean.obsm["wide"] = clean.X[:, :6]
    clean.obsm["table"] = clean.obs
    assert "obsm['wide'] has 6 columns" in refusal(clean, spatial_key="wide")
    assert "obsm['table'] holds more than numbers" in refusal(clean, spatial_key="table")
    assert "entries: 'spatial', 'wide', 'table'" in refusal(clean, spatial_key="xy")
    assert "no obsm['X_pca']" in refusal(clean, features="X_pca")


def test_components_computed_for_each_file_apart(clean, parts, refusal):
    def components(adata):
        left, lengths, _ = np.linalg.svd(adata.X - adata.X.mean(axis=0), full_matrices=False)
        return (left * lengths)[:, :5]

    for part, together in zip(parts, np.split(components(clean), 3), strict=True):
        part.obsm["together"], part.obsm["apart"] = together, components(part)
    open_inputs(parts, Settings(features="together"))
    open_inputs([parts[0]] * 2, Settings(features="apart", times=[0, 1]))
    with pytest.warns(TpdateWarning, match="computed apart"):
        open_inputs(parts, Settings(features="apart"))
    parts[2].obsm["apart"] = parts[2].obsm["apart"][:, :4]
    assert "5 columns in AnnData 1, but 4 in AnnData 3" in refusal(parts, features="apart")


def test_description(clean):
    described = json.loads(json.dumps(open_inputs(clean, Settings(hold_out=1)).describe()))
    found = [(s["time"], s["cells"], s["held_out"]) for s in described["slices"]]
    assert found == [(0, 40, False), (1, 40, True), (3, 40, False)]
    assert (described["expression"], described["n_features"]) == ("counts", 12)
