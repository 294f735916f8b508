import pytest

from tpdate_dist.interface.errors import TpdateWarning
from tpdate_dist.store.export import write_anndata


def test_folder_of_h5ad_files(parts, like_clean, tmp_path):
    folder = tmp_path / "slices"
    for part, name in zip(parts, ["E9.5", "E9.75", "E10.5"], strict=True):
        write_anndata(part, folder / f"{name}.h5ad")
    (folder / "._E9.5.h5ad").write_text("what macOS leaves on a shared disk")
    (folder / "cells.csv").write_text("notes")
    like_clean(folder)
    with pytest.warns(TpdateWarning, match="'E9.5.h5ad', 'E9.75.h5ad', 'E10.5.h5ad'"):
        like_clean(folder, times=[0, 1, 3])


def test_a_folder_still_packed(refusal, tmp_path):
    (tmp_path / "A1_binned_outputs.tar.gz").touch()
    assert "If it is in 'A1_binned_outputs.tar.gz', unpack that" in refusal(tmp_path)
