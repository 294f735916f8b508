"""A name means itself, whatever characters it has."""

import uuid

import anndata
import numpy as np
import pytest

from tpdate_dist.readers.files import open_store
from tpdate_dist.store import storage
from tpdate_dist.store.export import write_anndata

# As patterns, they would match the bystander.
NAMES = ["pred[1]", "pred?", "p*"]


@pytest.fixture(params=["disk", "s3", "memory"])
def folder(request, tmp_path):
    if request.param == "s3":
        request.getfixturevalue("s3")
    return str(tmp_path) if request.param == "disk" else f"{request.param}://bucket/{uuid.uuid4()}"


def files(url):
    fs, path = storage.filesystem(url)
    return {name: fs.cat_file(name) for name in fs.find(path)}


@pytest.mark.parametrize("name", NAMES)
def test_replacing_and_removing_an_array_spares_the_others(folder, name):
    bystander, url = f"{folder}/pred1", f"{folder}/{name}"
    storage.write_array(bystander, np.ones(3))
    before = files(bystander)
    for values in (np.ones((2, 2)), np.zeros(3)):
        storage.write_array(url, values)
        np.testing.assert_array_equal(storage.read_array(url), values)
    assert len(files(url)) == len(before) == 2
    storage.remove(url)
    assert storage.names(folder) == ["pred1"]
    assert files(bystander) == before


def test_replacing_an_anndata_store_spares_the_others(folder):
    bystander, url = f"{folder}/pred1.zarr", f"{folder}/pred[1].zarr"
    adata = anndata.AnnData(np.ones((2, 2)), obsm={"first": np.ones((2, 1))})
    write_anndata(adata, bystander)
    before = files(bystander)
    write_anndata(adata, url)
    write_anndata(anndata.AnnData(np.zeros((3, 2))), url)
    with open_store(url) as group:
        assert (group["X"].shape, list(group["obsm"])) == ((3, 2), [])
    assert files(bystander) == before


def test_a_local_name_is_no_chain_of_urls(tmp_path):
    url = str(tmp_path / "a::b")
    storage.write_arrays(url, {"ones": np.ones(3)})
    assert storage.names(str(tmp_path)) == ["a::b"]
    with open_store(url) as group:
        assert group["ones"][0] == storage.read_arrays(url)["ones"][0] == 1
