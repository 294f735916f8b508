"""Excerpts of each instrument's real output, against a plain reading of the same files."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from tpdate_dist.inputs.open import open_inputs
from tpdate_dist.interface.settings import Settings


@pytest.fixture
def formats(shared_data):
    return shared_data / "formats"


def matrix_of_10x(path):
    with h5py.File(path) as file:
        group = file["matrix"]
        parts = tuple(group[key][:] for key in ("data", "indices", "indptr"))
        counts = sparse.csc_matrix(parts, group["shape"][:]).T.toarray()
        genes = group["features/feature_type"][:] == b"Gene Expression"
        return pd.DataFrame(counts[:, genes], group["barcodes"].asstr()[:])


def assert_cells(found, counts, positions):
    assert sorted(found.obs_names) == sorted(counts.index)
    np.testing.assert_array_equal(found.X, counts.loc[found.obs_names])
    np.testing.assert_allclose(found.obsm["spatial"], positions.loc[found.obs_names], rtol=1e-6)


def test_xenium(formats, read):
    cells = pd.read_csv(formats / "xenium/cells.csv.gz", index_col=0, dtype={"cell_id": str})
    counts = matrix_of_10x(formats / "xenium/cell_feature_matrix.h5")
    assert_cells(read(formats / "xenium"), counts, cells[["x_centroid", "y_centroid"]])


def test_merscope(formats, read):
    counts, cells = (
        pd.read_csv(formats / "merscope" / name, index_col=0).rename(index=str)
        for name in ("cell_by_gene.csv", "cell_metadata.csv")
    )
    counts = counts.loc[:, ~counts.columns.str.startswith("Blank")]
    assert_cells(read(formats / "merscope"), counts, cells[["center_x", "center_y"]])


def test_cosmx(formats, read):
    def table(name):
        rows = pd.read_csv(formats / f"cosmx/Run5642_S3_Quarter_{name}_file.csv").query(
            "cell_ID > 0"
        )
        return rows.set_axis(rows["cell_ID"].astype(str) + "_" + rows["fov"].astype(str))

    counts = table("exprMat").drop(columns=["fov", "cell_ID"])
    counts = counts.loc[:, ~counts.columns.str.startswith("NegPrb")]
    positions = table("metadata")[["CenterX_global_px", "CenterY_global_px"]]
    assert_cells(read(formats / "cosmx"), counts, positions)


def test_visium_hd_and_the_same_bins_in_pixels(formats, read):
    folder = formats / "visium_hd/binned_outputs/square_008um"
    size = json.loads((folder / "spatial/scalefactors_json.json").read_text())["microns_per_pixel"]
    bins = pd.read_parquet(folder / "spatial/tissue_positions.parquet").set_index("barcode")
    counts = matrix_of_10x(folder / "filtered_feature_bc_matrix.h5")
    counts = counts[bins.loc[counts.index, "in_tissue"] == 1]
    found = read(formats / "visium_hd")
    assert_cells(found, counts, bins[["pxl_col_in_fullres", "pxl_row_in_fullres"]] * size)

    found.obsm["spatial"] = found.obsm["spatial"] / size
    slices = open_inputs([folder, found], Settings(times=[0, 1])).slices
    np.testing.assert_allclose(slices[1].positions, slices[0].positions, rtol=1e-3)


@pytest.fixture
def gem(formats):
    (path,) = (formats / "stereo_seq").glob("*.gem.gz")
    return path, pd.read_csv(path, sep="\t")


def test_stereo_seq(gem, read):
    path, reads = gem
    corners = reads[["x", "y"]] // 50 * 50
    names = corners["x"].astype(str) + "_" + corners["y"].astype(str)
    counts = reads.pivot_table("MIDCounts", names, "geneID", "sum", fill_value=0)
    assert_cells(read(path), counts, (corners.groupby(names).first() + 24.5) / 2)


def test_a_gem_beside_a_tenth_of_its_reads_keeps_every_gene(gem, tmp_path):
    path, reads = gem
    tenth = reads.sample(frac=0.1, random_state=0)
    tenth.to_csv(tmp_path / "tenth.gem", sep="\t", index=False)
    inputs = open_inputs([tmp_path / "tenth.gem", path], Settings(times=[0, 1]))
    assert len(inputs.genes) == reads["geneID"].nunique() == 10_631
    totals = tenth.groupby("geneID")["MIDCounts"].sum().reindex(inputs.genes, fill_value=0)
    np.testing.assert_array_equal(inputs.slices[0].scan.sums, totals)
