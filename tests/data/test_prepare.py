import pickle
import shutil
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import sparse

from tests.inputs import through_pickle
from tpdate_dist.data.expression import variable_genes
from tpdate_dist.data.prepare import prepare
from tpdate_dist.data.slices import Slices
from tpdate_dist.datasets.simulate import simulate
from tpdate_dist.inputs.open import open_inputs
from tpdate_dist.interface.errors import InputError, TpdateWarning
from tpdate_dist.interface.settings import Settings
from tpdate_dist.readers import matrices


def logged(counts, fitted=slice(None)):
    totals = counts.sum(axis=1, keepdims=True, dtype=float)
    return np.log1p(counts / totals * np.median(totals[fitted]))


def test_features_are_the_svd_of_the_fitted_slices(clean, states):
    fitted = (clean.obs["time"] != 1).to_numpy()
    values = logged(clean.X, fitted)
    values -= values[fitted].mean(axis=0)
    axes = np.linalg.svd(values[fitted])[2][:5].T
    axes *= np.sign(axes[np.abs(axes).argmax(axis=0), range(5)])
    found = states(clean, hold_out=1, n_pcs=5, chunk_cells=17)
    np.testing.assert_allclose(found[:, :5], values @ axes, atol=1e-5)


def test_decoding_all_components_returns_the_logged_expression(clean, prepared):
    slices = prepared(clean)
    assert slices.genes == list(clean.var_names)
    decoded = slices.decode(slices.fitted[0].states()[:, slices.modalities["features"]])
    np.testing.assert_allclose(decoded, logged(clean.X)[:40], atol=1e-5)


def test_variable_genes_are_the_overdispersed_ones(clean, prepared):
    rng = np.random.default_rng(1)
    levels = np.geomspace(3, 30, 600)
    levels[[7, 20, 61, 90]] = [4, 8, 15, 25]
    rates = np.tile(levels, (120, 1))
    rates[:, [7, 20, 61, 90]] *= rng.choice([0.1, 1.9], (120, 4))
    adata = AnnData(rng.poisson(rates), obs=clean.obs, obsm=dict(clean.obsm))
    assert prepared(adata, n_genes=4).genes == ["7", "20", "61", "90"]


def test_tied_genes_are_chosen_by_name():
    assert variable_genes(np.zeros(4), np.ones(4), [*"dacb"], 2, "scaled").tolist() == [1, 3]


def test_alpha_and_scale_follow_their_definitions(clean, prepared):
    slices = prepared(clean, hold_out=1)
    found = np.vstack([s.states() for s in slices.fitted])
    std = found.std(axis=0)
    assert slices.alpha == pytest.approx(std[:12].sum() / std[12:].sum(), rel=1e-5)
    assert np.abs(found[:, 12:]).max() == 1
    expected = clean[clean.obs["time"] != 1].obsm["spatial"]
    np.testing.assert_allclose(slices.to_user(found[:, 12:]), expected, atol=1e-4)


@pytest.mark.filterwarnings("ignore::tpdate_dist.interface.errors.TpdateWarning")
@pytest.mark.parametrize("options", [{"n_genes": 8}, {"features": "X", "scale": "none"}])
def test_a_held_out_slice_changes_nothing_fitted(parts, prepared, options):
    def fitted_files():
        folder = Path(prepared(parts, hold_out=1, label_key="type", **options).url)
        files = [f for f in folder.rglob("*") if f.is_file() and folder / "1" not in f.parents]
        return {f.relative_to(folder): f.read_bytes() for f in files}

    before = fitted_files()
    parts[1] = parts[1][:, 3:].copy()
    parts[1].X = np.random.default_rng(0).normal(0, 900, parts[1].shape)
    parts[1].obsm["spatial"] = parts[1].obsm["spatial"] * 50 + 1e5
    parts[1].obs["type"] = "new"
    assert fitted_files() == before


def test_a_gene_that_the_held_out_slice_lacks_is_at_its_mean(parts, prepared):
    whole = prepared(parts, hold_out=1)
    truth = whole.decode(whole.held_out[0].states()[:, :12])
    mean = whole.decode(np.zeros((1, 12)))[0]
    gene = int(np.argmax(mean))
    parts[1] = parts[1][:, np.arange(12) != gene].copy()
    with pytest.warns(TpdateWarning, match=f"lacks 1 gene .*gene{gene}"):
        slices = prepared(parts, hold_out=1)
    decoded = slices.decode(slices.held_out[0].states()[:, :12])
    np.testing.assert_allclose(decoded[:, gene], mean[gene], atol=1e-5)
    assert abs(np.delete(decoded - truth, gene, axis=1).mean()) < 0.03


def test_features_and_modalities_are_taken_as_they_are(clean, prepared):
    clean.obsm["latent"], clean.obsm["protein"] = clean.X[:, :3] - 2, clean.X[:, 3:5]
    slices = prepared(clean, features="latent", modalities={"protein": (1, 0)}, scale="none")
    expected = np.hstack([clean.obsm[key] for key in ("latent", "spatial", "protein")])
    assert np.array_equal(slices.fitted[2].states(), expected[80:])
    assert list(slices.modalities.values()) == [slice(0, 3), slice(3, 5), slice(5, 7)]
    assert slices.feature_key == "latent"
    with pytest.raises(InputError, match="no genes"):
        slices.decode(np.zeros((1, 3)))


def test_slices_are_plain_files_that_can_be_moved(prepared, tmp_path):
    adata = simulate("rotation", cells=9)
    folder = prepared(adata, features="X", label_key="cell_type").url
    last = Slices(str(shutil.move(folder, tmp_path / "moved"))).fitted[2]
    assert np.array_equal(last.states()[:, :50], adata.X[18:])
    assert last.names().tolist() == list(adata.obs_names[18:])
    assert list(last.labels()["cell_type"]) == list(adata.obs["cell_type"][18:])
    assert last.pair_ids().tolist() == list(range(9))


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, sparse.csc_matrix])
def test_the_users_anndata_is_not_changed(clean, prepared, form):
    clean.X = form(clean.X)
    before = pickle.dumps((clean.X, clean.obs, dict(clean.obsm), clean.uns))
    prepared(clean, label_key="type", chunk_cells=50)
    assert pickle.dumps((clean.X, clean.obs, dict(clean.obsm), clean.uns)) == before


def test_the_fingerprint_follows_content_not_form(clean, parts):
    def fingerprint(data, **options):
        return open_inputs(data, Settings(hold_out=1, label_key="type", **options)).fingerprint

    seen = [fingerprint(clean)]
    parts[0].X = sparse.csr_matrix(parts[0].X)
    assert fingerprint(parts[::-1], chunk_cells=7) == seen[0]
    for array in (clean.X, clean.obsm["spatial"]):
        array[50, 1] += 1
        seen.append(fingerprint(clean))
    clean.obs.loc["cell50", "type"] = np.nan
    assert len({*seen, fingerprint(clean)}) == 4


@pytest.mark.parametrize("place", ["memory", "csr", "csc"])
def test_memory_and_tasks_follow_the_chunk(place, tmp_path, monkeypatch):
    monkeypatch.setattr(matrices, "BLOCK_VALUES", 430_000)
    rng = np.random.default_rng(0)
    counts = sparse.csr_matrix(rng.integers(0, 9, (2400, 1000), dtype=np.int8), dtype=np.float32)
    obs = pd.DataFrame({"time": np.repeat([0, 1], 1200)}, index=np.arange(2400).astype(str))
    data = AnnData(counts, obs=obs, obsm={"spatial": rng.random((2400, 2))})
    if place != "memory":
        data.X = counts.asformat(place)
        data.write_h5ad(tmp_path / "big.h5ad")
        data = tmp_path / "big.h5ad"
    settings, sizes, updates = Settings(chunk_cells=120, n_genes=50, n_pcs=5), [], []

    run = partial(through_pickle, sizes=sizes)
    tracemalloc.start()
    try:
        prepare(
            open_inputs(data, settings), settings, str(tmp_path / "s"), run, updates.append, cpus=8
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * counts.nnz * 0.7
    assert max(sizes) < 8 * counts.nnz / 10
    assert updates[-1].done == updates[-1].total


def test_the_number_of_cpus_changes_no_bit_of_the_states(tmp_path):
    data, settings = simulate("development", cells=300), Settings(chunk_cells=16, n_pcs=8)
    found, counts = [], []
    for cpus in (1, 3, 64):
        url, sizes = str(tmp_path / str(cpus)), []
        run = partial(through_pickle, sizes=sizes)
        prepare(open_inputs(data, settings), settings, url, run, cpus=cpus)
        found.append(np.vstack([piece.states() for piece in Slices(url).fitted]).tobytes())
        counts.append(len(sizes))
    assert len(set(found)) == 1
    assert counts[0] < counts[1] < counts[2]


def test_merfish_is_normalised_although_it_is_not_whole(shared_data, prepared):
    files = sorted((shared_data / "merfish").glob("*.h5ad"))
    slices = prepared(files, time_key="slice_id", hold_out="0.09")
    assert [s.time for s in slices.fitted] == [0.04, 0.14, 0.19]
    assert (slices.expression, slices.n_features) == ("counts", 50)
