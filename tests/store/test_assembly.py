"""Pieces joined by writers side by side, against anndata's own concatenation."""

import anndata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from tpdate_dist.interface.errors import TpdateError
from tpdate_dist.store import assembly, export, pieces, storage
from tpdate_dist.store.assembly import Assembly
from tpdate_dist.store.pieces import Part, Piece, whole_pieces

LABELS = [[None], ["b", None], [f"a{k}" for k in range(200)], ["b"] * 16, ["c"] * 37]
READERS = {"zarr": anndata.read_zarr, "h5ad": anndata.read_h5ad}


def cells(number):
    labels, rng = LABELS[number], np.random.default_rng(number)
    obs = pd.DataFrame({"kind": pd.Categorical(labels, pd.Index(set(labels) - {None}, object))})
    obs["value"] = rng.random(len(obs))
    # The second part has no entry at all.
    values = (rng.poisson(0.6, (len(obs), 5)) * (number != 1)).astype(np.float32)
    obs = obs.rename(f"{number} é{{}}".format)
    return anndata.AnnData(values, obs, layers={"v": -values}, obsm={"spatial": values[:, :2] + 1})


def part(number, as_sparse):
    whole = cells(number)
    blocks = [sparse.csr_array(whole.X[at : at + 9]) for at in range(0, whole.n_obs, 9)]
    whole.X = None
    return Part(whole, blocks, as_sparse)


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    monkeypatch.setattr(assembly, "_CHUNK_VALUES", 64)
    monkeypatch.setattr(assembly, "_VALUES_AT_ONCE", 128)
    monkeypatch.setattr(pieces, "_SEGMENT_VALUES", 50)


@pytest.mark.parametrize("as_sparse", [False, True])
@pytest.mark.parametrize("ending", READERS)
def test_pieces_become_their_concatenation(tmp_path, ending, as_sparse):
    folder, out = str(tmp_path / "pieces"), str(tmp_path / f"out[1].{ending}")
    whole = Assembly([Piece.write(folder, k, part(k, as_sparse)) for k in range(len(LABELS))])
    export.write_pattern(part(0, as_sparse).cells, pattern := f"{folder}/pattern")
    if ending == "h5ad":
        export.assemble_h5ad(whole, pattern, out)
    else:
        draft, written = export.ZarrDraft.begin(whole, pattern, folder, out), {}
        for k in (3, 0, 4, 1, 2):
            draft.fill(k, k + 1)
            now = {f: f.stat().st_mtime_ns for f in tmp_path.rglob("*") if f.is_file()}
            assert written.items() <= now.items(), "two writers share a chunk"
            written = now
        assert not storage.exists(out)
        draft.finish(folder, out)

    found, wanted = READERS[ending](out), anndata.concat([cells(k) for k in range(len(LABELS))])
    assert sparse.issparse(found.X) == as_sparse
    assert_array_equal(found.to_df(), wanted.to_df())
    assert_array_equal(found.layers["v"], wanted.layers["v"])
    assert_array_equal(found.obsm["spatial"], wanted.obsm["spatial"])
    assert_array_equal(found.obs["value"], wanted.obs["value"])
    assert list(found.obs_names) == list(wanted.obs_names)
    assert [None if pd.isna(k) else k for k in found.obs["kind"]] == list(np.concatenate(LABELS))


def test_a_piece_that_was_cut_short_or_altered_is_not_used(tmp_path):
    folder = str(tmp_path)
    first, second, third = (Piece.write(folder, k, part(k, True)) for k in range(3))
    storage.write_bytes(first.url, storage.read_bytes(first.url)[:-1])
    storage.write_bytes(third.url, storage.read_bytes(third.url)[::-1])
    with pytest.raises(TpdateError, match="has been damaged"):
        list(third.rows("layers/v", 0, 1))
    assert whole_pieces(folder, range(5)) == {1: second}
