import gzip
import shutil

import numpy as np
import pandas as pd
import pytest

from tests.readers.platforms import layouts
from tpdate_dist.inputs.open import open_inputs
from tpdate_dist.interface.errors import TpdateWarning
from tpdate_dist.interface.settings import Settings
from tpdate_dist.readers.unit_clues import SPOT_STEPS


@pytest.fixture
def spots():
    return layouts.tissue(steps=SPOT_STEPS, hexagonal=True)


@pytest.fixture
def bins():
    return {size: layouts.tissue(size, (size, size)) for size in (2, 8, 16)}


def positions(inputs, **options):
    settings = Settings(**{"times": range(len(inputs))} | options)
    return [s.positions for s in open_inputs(inputs, settings).slices]


@pytest.mark.parametrize("matrix", ["filtered_feature_bc_matrix.h5", "filtered_feature_bc_matrix"])
@pytest.mark.parametrize("header", [True, False])
def test_visium_stays_in_pixels(spots, reads_as, tmp_path, matrix, header):
    layouts.visium(tmp_path / "outs", spots, 0.5, matrix, header)
    spots.obsm["spatial"] *= 2
    found = reads_as(tmp_path, spots)
    assert list(found.var["gene_ids"]) == layouts.GENE_IDS
    assert list(found.obs["array_col"]) == list(spots.obs["array_col"])


def test_samples_side_by_side_as_public_archives_have_them(spots, reads_as, refused, tmp_path):
    samples = {"GSM1_": spots, "GSM11_": layouts.tissue(1)}
    for name, data in samples.items():
        folder = layouts.visium(tmp_path / name, data, matrix="filtered_feature_bc_matrix")
        for file in list(folder.glob("*/*")):
            file.rename(tmp_path / (name + file.name))
        shutil.rmtree(folder)
    for name, data in samples.items():
        reads_as(tmp_path / f"{name}matrix.mtx.gz", data)
    assert "Give each sample its own folder" in refused(tmp_path)
    (tmp_path / "GSM1_tissue_positions.csv").unlink()
    assert "has no GSM1_tissue_positions.csv" in refused(tmp_path / "GSM1_matrix.mtx.gz")


def test_raw_matrix_loses_the_spots_beside_the_tissue(spots, reads_as, notes, tmp_path):
    layouts.visium(tmp_path, spots, matrix="raw_feature_bc_matrix.h5")
    table = layouts.spots(spots, spots.obs_names, 1)
    table["in_tissue"] = (table["array_row"] > 0).astype(int)
    layouts.write_table(tmp_path / "spatial/tissue_positions.csv", table)
    reads_as(tmp_path, spots[8:])
    assert "8 rows outside the tissue" in notes.text


@pytest.mark.parametrize("evidence", ["grid", "scale factors"])
def test_resolutions_are_brought_to_the_earliest(spots, data, tmp_path, evidence):
    data = spots if evidence == "grid" else data
    folders = [layouts.visium(tmp_path / str(pixel), data, pixel) for pixel in (0.25, 2, 0.5)]
    if evidence == "grid":
        for file in tmp_path.glob("*/spatial/*.json"):
            file.unlink()
    for found in positions(folders, times=[1, 2, 0], hold_out=[1]):
        np.testing.assert_allclose(found, data.obsm["spatial"] / 0.5)


def test_one_resolution_is_left_exactly_as_it_is(spots, tmp_path):
    folders = [layouts.visium(tmp_path / str(pixel), spots, pixel) for pixel in (1, 1.005)]
    np.testing.assert_allclose(positions(folders)[1], spots.obsm["spatial"] / 1.005, rtol=1e-12)


def test_unknown_pixels_beside_a_known_unit_get_a_warning(data, tmp_path):
    folders = [layouts.xenium(tmp_path / "a", data), layouts.visium(tmp_path / "b", data, 0.5)]
    np.testing.assert_allclose(positions(folders)[1], data.obsm["spatial"])
    (tmp_path / "b/spatial/scalefactors_json.json").unlink()
    with pytest.warns(TpdateWarning, match="b does not say how large its pixels are"):
        positions(folders)


def test_real_space_ranger_folder(shared_data):
    folder = shared_data / "formats" / "visium"
    first = open_inputs([folder, folder], Settings(times=[0, 1])).slices[0]
    lines = (folder / "spatial" / "tissue_positions_list.csv").read_text().split()
    line = next(line for line in lines if line.startswith(first.names[0]))
    assert first.cells == 100
    assert first.positions[0].tolist() == [float(value) for value in line.split(",")[:3:-1]]
    assert first.source.unit.micrometres == pytest.approx(65 / 89.4275, rel=0.005)


def test_visium_hd_in_each_size_and_as_cells(bins, data, reads_as, refused, notes, tmp_path):
    layouts.visium_hd(tmp_path / "outs", bins, data)
    found = reads_as(tmp_path, bins[8])
    assert found.obs_names[1] == "s_008um_00000_00001-1"
    assert "--bin-size takes 2, 8, 16, cells" in notes.text
    reads_as(tmp_path / "outs", bins[2], bin_size=2)
    reads_as(tmp_path / "outs/binned_outputs", bins[16], bin_size="16")
    reads_as(tmp_path / "outs/binned_outputs/square_016um", bins[16])
    reads_as(tmp_path / "outs/segmented_outputs", data)
    cells = reads_as(tmp_path, data, bin_size="cells")
    np.testing.assert_allclose(cells.obs["cell_area"], 18)
    assert "square_004um" in refused(tmp_path, bin_size=4)
    assert "holds bins of 16" in refused(tmp_path / "outs/binned_outputs/square_016um", bin_size=8)


def test_visium_hd_without_scale_factors(bins, data, reads_as, tmp_path):
    layouts.visium_hd(tmp_path, {8: bins[8]}, data)
    (tmp_path / "segmented_outputs/spatial/scalefactors_json.json").unlink()
    reads_as(tmp_path, data, bin_size="cells")
    (tmp_path / "binned_outputs/square_008um/spatial/scalefactors_json.json").unlink()
    reads_as(tmp_path, bins[8])
    data.obsm["spatial"] *= 4
    with pytest.warns(TpdateWarning, match="has no scalefactors_json.json .* stay in pixels"):
        reads_as(tmp_path, data, bin_size="cells")


def test_bins_of_two_sizes_get_a_warning(bins, tmp_path):
    folders = [layouts.visium_hd(tmp_path / str(size), {size: bins[size]}) for size in (8, 16)]
    with pytest.warns(TpdateWarning, match="8 µm bins.*16 µm bins"):
        positions(folders)


@pytest.mark.parametrize(("delimiter", "encoding"), [(",", "utf-8"), ("\t", "utf-16")])
def test_lists_saved_again_by_a_spreadsheet(spots, reads_as, tmp_path, delimiter, encoding):
    layouts.visium(tmp_path, spots, matrix="filtered_feature_bc_matrix")
    for file in list(tmp_path.rglob("*.tsv.gz")):
        text = gzip.decompress(file.read_bytes()).decode()
        file.with_suffix("").write_text(text.replace("\t", delimiter), encoding)
    file = tmp_path / "spatial/tissue_positions.csv"
    layouts.write_table(file, pd.read_csv(file).assign(region="cortex"))
    reads_as(tmp_path, spots)
