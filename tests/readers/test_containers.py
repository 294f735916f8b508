import shutil
import uuid

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

from tests.inputs import write_zarr
from tpdate_dist.inputs.open import open_inputs
from tpdate_dist.interface.errors import TpdateWarning
from tpdate_dist.interface.settings import Settings
from tpdate_dist.readers import matrices
from tpdate_dist.store import storage
from tpdate_dist.store.export import write_anndata

FORMS = [np.array, sparse.csr_matrix, sparse.csc_matrix]


@pytest.fixture
def remote():
    """A URL on a file system that is not the local one."""
    url = f"memory://{uuid.uuid4().hex}"
    yield url
    storage.remove(url)


@pytest.mark.parametrize("form", FORMS)
def test_h5ad_with_spaces_and_accents_in_its_path(clean, like_clean, tmp_path, monkeypatch, form):
    monkeypatch.setattr(matrices, "BLOCK_VALUES", 400)
    clean.X = form(clean.X)
    write_anndata(clean, path := tmp_path / "coupes d'été [1]" / "cerveau #2.h5ad")
    like_clean(path)


@pytest.mark.parametrize(("version", "form"), list(zip([2, 3, 3], FORMS, strict=True)))
def test_zarr_in_a_folder_or_zipped(clean, like_clean, tmp_path, version, form):
    clean.X = form(clean.X)
    write_zarr(clean, path := tmp_path / "coupe é.zarr", version)
    like_clean(path)
    inside = (path, ".") if form is sparse.csr_matrix else (tmp_path, path.name)
    like_clean(shutil.make_archive(path, "zip", *inside))


@pytest.mark.parametrize("ending", ["h5ad", "zarr", "zarr.zip"])
def test_urls(clean, like_clean, remote, tmp_path, ending):
    url = f"{remote}/data.{ending}"
    if ending == "zarr.zip":
        write_anndata(clean, tmp_path / "data.zarr")
        shutil.make_archive(tmp_path / "data", "zip", tmp_path / "data.zarr")
        storage.write_bytes(url, (tmp_path / "data.zip").read_bytes())
    else:
        write_anndata(clean, url)
    like_clean(url)


@pytest.mark.parametrize("form", FORMS)
def test_backed_anndata_and_its_view(clean, like_clean, tmp_path, form):
    twice = anndata.concat([clean, clean], index_unique="-")
    for name, adata in {"once": clean, "twice": twice}.items():
        adata.X = form(adata.X)
        write_anndata(adata, tmp_path / f"{name}.h5ad")
        backed = anndata.read_h5ad(tmp_path / f"{name}.h5ad", backed="r")
        like_clean(backed if name == "once" else backed[120:])
        backed.file.close()


def test_h5ad_in_the_layout_before_anndata_0_7(clean, like_clean, tmp_path):
    with h5py.File(tmp_path / "old.h5ad", "w") as file:
        file["X"] = clean.X
        codes = np.repeat([0, 1, 2], 40)
        file["obs"] = np.rec.fromarrays([np.array(clean.obs_names, "S"), codes], names="index,time")
        file["uns/time_categories"] = np.array(["E9", "E10", "E12"], "S")
        file["var"] = np.rec.fromarrays([np.array(clean.var_names, "S")], names="index")
        file["obsm"] = np.rec.fromarrays([clean.obsm["spatial"]], dtype=[("spatial", "f8", 2)])
    like_clean(tmp_path / "old.h5ad")
    assert open_inputs(tmp_path / "old.h5ad", Settings()).slices[2].label == "E12"


def test_archived_formats_open_and_are_told_what_they_lack(shared_data, refusal):
    files = sorted((shared_data / "formats" / "anndata").glob("v*/adata.*"))
    assert len(files) == 7
    for path in files:
        assert f"{path} has no obs['time']" in refusal(path)
        assert f"{path} has no obsm['spatial']" in refusal([path, path], times=[0, 1])
    old = files[[path.parent.name for path in files].index("v0.5.0")]
    options = {"times": [0, 1], "spatial_key": "X_umap"}
    with pytest.warns(TpdateWarning, match="raw has 765 genes"):
        assert open_inputs([old, old], Settings(**options)).n_features == 50
    assert open_inputs([old, old], Settings(**options, layer="raw")).recipe.kind == "log"


def test_spatialdata_table(clean, like_clean, refusal, tmp_path):
    store = tmp_path / "sample.zarr"
    zarr.open_group(store, mode="w").create_group("images")
    assert "neither an AnnData nor a SpatialData table" in refusal(store)
    zarr.open_group(store).create_group("tables")
    write_zarr(clean, tmp_path / "table.zarr", 3)
    shutil.copytree(tmp_path / "table.zarr", store / "tables" / "cells")
    like_clean(store)
    shutil.copytree(tmp_path / "table.zarr", store / "tables" / "nuclei")
    assert "'cells', 'nuclei'. Name one with --table" in refusal(store)
    assert "no table 'spots'" in refusal(store, table="spots")
    like_clean(store, table="nuclei")


@pytest.mark.parametrize("kept", [0, 0.5])
def test_truncated_file(clean, refusal, tmp_path, kept):
    write_anndata(clean, path := tmp_path / "cut.h5ad")
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    message = refusal(path)
    assert str(path) in message
    assert "truncated" in message


def test_zarr_that_lost_or_cut_a_chunk(clean, refusal, tmp_path):
    clean.X = sparse.csr_matrix(clean.X)
    write_zarr(clean, path := tmp_path / "cut.zarr", 2)
    chunk = path / "X" / "data" / "0"
    chunk.write_bytes(chunk.read_bytes()[:10])
    assert "X cannot be read" in refusal(path)
    chunk.unlink()
    assert "chunks of X/data are missing" in refusal(path)


def test_sharded_zarr_intact_and_with_a_shard_lost(clean, like_clean, refusal, tmp_path):
    clean.X = sparse.csr_matrix(clean.X)
    write_zarr(clean, path := tmp_path / "sharded.zarr", 3)
    matrix = zarr.open_group(path, mode="r+", use_consolidated=False)["X"]
    matrix.create_array("data", data=clean.X.data, chunks=(100,), shards=(400,), overwrite=True)
    like_clean(path)
    (path / "X" / "data" / "c" / "1").unlink()
    assert "chunks of X/data are missing" in refusal(path)


def test_sparse_indices_out_of_range(clean, refusal, tmp_path):
    clean.X = sparse.csr_matrix(clean.X)
    write_anndata(clean, path := tmp_path / "bad.h5ad")
    with h5py.File(path, "r+") as file:
        file["X/indices"][5] = 10**6
    assert "X cannot be read" in refusal(path)


def test_things_that_are_no_input(refusal, tmp_path):
    (tmp_path / "picture.png").write_bytes(bytes(range(256)))
    assert "does not exist" in refusal(tmp_path / "absent.h5ad")
    assert "is not text, h5ad or zarr" in refusal(tmp_path / "picture.png")
    assert "It holds: 'picture.png'" in refusal(tmp_path)
    assert "cannot be reached" in refusal("nowhere://data.h5ad")
    assert "of type ndarray" in refusal(np.zeros((3, 3)))
    assert "no input" in refusal([])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ["in.h5ad", "in.zarr"])
@pytest.mark.filterwarnings("ignore:::anndata", "ignore:Did not read zarr as consolidated")
def test_a_lazy_anndata(clean, like_clean, states, form, name, tmp_path):
    pytest.importorskip("xarray")
    clean.X = form(clean.X)
    clean.layers["twice"], clean.raw = 2 * clean.X, clean[:, :6].copy()
    clean.obsm["table"] = pd.DataFrame(clean.obsm["spatial"], clean.obs_names, ["x", "y"])
    write_anndata(clean, path := tmp_path / name)
    lazy = anndata.experimental.read_lazy(path)
    like_clean(lazy, label_key=["type"], spatial_key="table", chunk_cells=16)
    for layer in ("twice", "raw"):
        np.testing.assert_array_equal(states(lazy, layer=layer), states(path, layer=layer))
    early = (clean.obs["time"] < 2).to_numpy()
    np.testing.assert_array_equal(states(lazy[early]), states(clean[early].copy()))


@pytest.mark.parametrize("bare", ["raw", "raw/var", "records", "var", "obs", "everything"])
def test_a_file_without_anndatas_attributes_as_r_writes_it(clean, like_clean, bare, tmp_path):
    data = clean[:, :6].copy()
    data.raw = clean
    write_anndata(data, path := tmp_path / "converted.h5ad")
    with h5py.File(path, "r+") as file:
        keys = ["/"]
        file.visit(keys.append)
        if bare == "records":
            del file["raw/var"]
            file["raw/var"] = np.array([(name,) for name in clean.var_names], [("index", "S9")])
        for key in keys:
            if bare == "everything" or key.startswith(bare):
                for attribute in ("encoding-type", "encoding-version", "column-order"):
                    file[key].attrs.pop(attribute, None)
    like_clean(path, layer="raw")
    inputs = open_inputs(path, Settings(layer="raw"))
    assert list(inputs.genes) == list(clean.var_names)
    assert list(inputs.slices[0].source.obs["type"]) == list(clean.obs["type"])
    assert inputs.slices[0].names == list(clean.obs_names[:40])
    assert list(open_inputs(path, Settings()).genes) == list(data.var_names)


def test_a_table_for_each_sample(parts, like_clean, refusal, notes, tmp_path):
    def store(name):
        zarr.open_group(tmp_path / name, mode="w").create_group("tables")
        for day, data in zip((2, 9, 11), parts, strict=True):
            write_zarr(data, tmp_path / "table.zarr", 3)
            shutil.copytree(tmp_path / "table.zarr", tmp_path / name / "tables" / f"day{day}")
        return tmp_path / name

    like_clean(timed := store("timed.zarr"))
    assert "3 tables, in the order 'day2', 'day9', 'day11'" in notes.text
    like_clean(shutil.make_archive(str(timed), "zip", timed))
    like_clean([timed / "tables" / name for name in ("day11", "day2", "day9")])
    for data in parts:
        del data.obs["time"]
    untimed = store("untimed.zarr")
    assert "give --times a value for each" in refusal(untimed)
    with pytest.warns(TpdateWarning, match="--times follows that order"):
        like_clean(untimed, times=[0, 1, 3])
