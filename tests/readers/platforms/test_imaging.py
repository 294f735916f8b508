"""Xenium, MERSCOPE and CosMx."""

import gzip

import numpy as np
import pandas as pd
import pytest

from tests.readers.platforms import layouts
from tpdate_dist.interface.errors import TpdateWarning
from tpdate_dist.readers.platforms import long_text, spool


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(long_text, "BLOCK_BYTES", 500)
    monkeypatch.setattr(spool, "RUN_ENTRIES", 100)


def rewrite(path, change):
    path.write_text(change(path.read_text()))


@pytest.mark.parametrize(
    ("version", "table", "matrix"),
    [
        (0, "cells.csv.gz", "cell_feature_matrix"),
        (0, "cells.parquet", "cell_feature_matrix.h5"),
        (1, "cells.parquet", "cell_feature_matrix.h5"),
        (3, "cells.parquet", "cell_feature_matrix.h5"),
        (3, "GSM1_cells.csv.gz", "GSM1_cell_feature_matrix.h5"),
    ],
)
def test_xenium(data, reads_as, notes, tmp_path, version, table, matrix):
    found = reads_as(layouts.xenium(tmp_path, data, version, table, matrix), data)
    assert (
        found.obs_names[1] == str(found.obs["cell_id"].iloc[1]) == ("aaaaaaab-1", "2")[not version]
    )
    assert list(found.var["gene_ids"]) == layouts.GENE_IDS
    np.testing.assert_allclose(found.obs["cell_area"], data.obsm["spatial"][:, 0] / 20)
    assert "1 Negative Control Probe" in notes.text


def test_xenium_with_its_cells_reordered_and_gzipped(data, reads_as, tmp_path):
    table = layouts.xenium(tmp_path, data) / "cells.parquet"
    reordered = pd.read_parquet(table).sample(frac=1, random_state=0).to_parquet()
    table.unlink()
    (tmp_path / "cells.parquet.gz").write_bytes(gzip.compress(reordered))
    reads_as(tmp_path, data)
    reads_as(tmp_path / "experiment.xenium", data)


@pytest.mark.parametrize("old", [False, True])
def test_merscope(data, reads_as, notes, tmp_path, old):
    layouts.merscope(tmp_path / "region_0", data, old, prefix="Liver1_" * old)
    found = reads_as(tmp_path, data)
    assert found.obs["EntityID"].iloc[1] == str((10**38 if old else 1017092617101450000) + 1)
    np.testing.assert_allclose(found.obs["volume"], data.obsm["spatial"][:, 0] / 2)
    assert "'Blank-1', 'Blank-2'" in notes.text


def test_two_regions_are_not_taken_for_one(data, refused, tmp_path):
    for region in ("region_0", "region_1"):
        layouts.merscope(tmp_path / region, data)
    assert "holds 2 samples" in refused(tmp_path)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: "\ufeff" + text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: "Exported on Monday\n\n" + text.replace(",", ";").replace(".", ","),
        lambda text: text[:-200] + text[-200:].replace("\n", "\n,,,\n\n"),
    ],
)
def test_merscope_saved_again_by_a_spreadsheet(data, reads_as, tmp_path, change):
    data.obsm["spatial"] += 0.25
    for file in layouts.merscope(tmp_path, data).iterdir():
        rewrite(file, change)
    reads_as(tmp_path, data)


def test_faults_of_a_table_are_named(data, refused, tmp_path):
    file = layouts.merscope(tmp_path, data) / "cell_by_gene.csv"
    whole = file.read_text()
    file.write_text(whole[:-2] + "many\n")
    assert f"{file}, line 49: 'many' is not a number" in refused(tmp_path)
    file.write_text(whole.replace("450001,", "450000,"))
    assert f"{file} repeats the ids" in refused(tmp_path)


@pytest.mark.parametrize("stated", ["areas", "corners"])
def test_cosmx_from_atomx(data, reads_as, tmp_path, stated):
    layouts.cosmx(tmp_path / "flatFiles" / "S1", data, 0.168, stated)
    found = reads_as(tmp_path, data)
    assert found.obs_names[17] == "2_2"
    assert found.obs[["fov", "cell_ID", "Area"]].iloc[18].tolist() == [2, 3, 5003]


@pytest.mark.parametrize("thousands", [False, True])
def test_cosmx_areas_with_commas_still_tell_the_pixel(data, reads_as, tmp_path, thousands):
    file = layouts.cosmx(tmp_path, data, ending=".csv") / "S1_metadata_file.csv"
    if thousands:
        pd.read_csv(file).map("{:,}".format).to_csv(file, index=False)
    else:
        pd.read_csv(file).to_csv(file, sep=";", decimal=",", index=False)
    assert reads_as(tmp_path, data).obs["Area.um2"].iloc[0] == pytest.approx(5001 * 0.12028**2)


def test_old_cosmx_stays_in_pixels(data, reads_as, notes, tmp_path):
    layouts.cosmx(tmp_path, data, 0.5, None, ".csv")
    data.obsm["spatial"] *= 2
    reads_as(tmp_path, data)
    reads_as(tmp_path / "S1_exprMat_file.csv", data)
    assert "3 rows of reads in no cell" in notes.text
    assert "in pixels" in notes.text


def test_cosmx_may_have_no_counts_for_a_few_cells(data, reads_as, refused, tmp_path):
    file = layouts.cosmx(tmp_path, data, ending=".csv") / "S1_exprMat_file.csv"
    lines = file.read_text().splitlines(keepends=True)
    file.write_text("".join(lines[:1] + lines[2:]))
    reads_as(tmp_path, data[1:])
    file.write_text("".join(lines[:-1]))
    assert f"{file} has 47 cells of the 48" in refused(tmp_path)


def test_a_bin_size_that_nothing_takes_gets_a_warning(data, read, tmp_path):
    with pytest.warns(TpdateWarning, match="No input has bins"):
        read(layouts.xenium(tmp_path, data), bin_size=8)


def test_merscope_with_its_ids_last_and_columns_added(data, reads_as, notes, tmp_path):
    file = layouts.merscope(tmp_path, data) / "cell_by_gene.csv"
    counts = pd.read_csv(file).set_index("cell")
    counts.assign(kind="T cell", total=99, cell=counts.index).reset_index(drop=True).to_csv(file)
    reads_as(tmp_path, data)
    assert "'kind', 'total' hold no genes" in notes.text
