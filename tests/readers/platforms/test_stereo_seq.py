import re

import h5py
import numpy as np
import pytest

from tests.readers.platforms import layouts
from tpdate_dist.interface.errors import InputError, TpdateWarning
from tpdate_dist.readers.platforms import long_text, spool, stereo_seq

# In micrometres, from the corner of a bin of 50 DNBs.
CENTRE = 12.25


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(long_text, "BLOCK_BYTES", 4000)
    for module in (spool, stereo_seq):
        monkeypatch.setattr(module, "RUN_ENTRIES", 150)


@pytest.fixture
def coarse(data):
    """The sums of each four bins."""
    sums = data[(data.obs.to_numpy() % 2 == 0).all(axis=1)].copy()
    sums.X = data.X.reshape(3, 2, 4, 2, 12).sum(axis=(1, 3)).reshape(12, 12)
    return sums


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("A1.tissue.gem.gz", {}),
        ("E9.5_GEM_bin1.tsv.gz", {"old": True}),
        ("A1.gem", {"size": 50}),
        ("A1.gem", {"size": 10, "by_number": True}),
    ],
)
def test_gem_in_square_bins(data, coarse, reads_as, tmp_path, name, options):
    found = reads_as(path := layouts.gem(tmp_path / name, data, **options), data, CENTRE)
    assert found.obs_names[0] == "2000_2000"
    assert list(found.var.get("gene_ids", ())) == layouts.GENE_IDS * ("old" not in options)
    reads_as(path, coarse, 24.75, bin_size=100)


@pytest.mark.parametrize("row", ["Total\tTotal\t9000\t9000\t5000", "TOTAL\t\t\t\t5000"])
def test_a_row_of_totals_is_no_gene(data, reads_as, tmp_path, notes, row):
    path = layouts.gem(tmp_path / "A1.gem", data)
    text = path.read_text()
    further = "\t" * (text.splitlines()[-1].count("\t") - row.count("\t"))
    path.write_text(f"{text}{row}{further}\n")
    reads_as(path, data, CENTRE)
    assert "leaving out 1 row of totals" in notes.text


def test_a_gem_is_known_by_its_header_in_any_order_and_with_any_line_ends(data, reads_as, tmp_path):
    lines = layouts.gem(path := tmp_path / "A1.tsv", data).read_text().splitlines()
    path.write_text("".join("\t".join(line.split("\t")[::-1]) + "\r" for line in lines))
    reads_as(path, data, CENTRE)


def test_points_between_thousands_in_a_gem_get_a_warning(data, read, tmp_path):
    text = layouts.gem(path := tmp_path / "A1.gem", data).read_text()
    path.write_text(re.sub(r"\t(\d)(\d{3})\b", r"\t\1.\2", text))
    with pytest.warns(TpdateWarning, match="separate thousands"), pytest.raises(InputError):
        read(path)


def test_stored_bins_are_not_split(data, refused, tmp_path):
    path = layouts.gem(tmp_path / "A1.gem", data, size=50)
    assert "do not add up to 20" in refused(path, bin_size=20)
    assert "no cells" in refused(path, bin_size="cells")


def test_gem_of_cells_numbered_from_zero(data, reads_as, tmp_path):
    path = layouts.gem(tmp_path / "A1.cellbin.gem", data, cells=True)
    assert "0" in reads_as(path, data, CENTRE).obs_names
    reads_as(path, data, CENTRE, bin_size=50)


def test_gem_whose_cell_zero_is_the_background(data, reads_as, notes, tmp_path):
    path = layouts.gem(tmp_path / "A1.gem", data, cells=True, more=[(3, 2400, 2300, 0, 5)])
    reads_as(path, data[1:], CENTRE)
    assert "reads in no cell (CellID '0')" in notes.text


def test_gem_cut_within_its_last_number(data, read, tmp_path):
    path = layouts.gem(tmp_path / "A1.gem", data, old=True, more=[(0, 2000, 2000, 0, 25)])
    path.write_bytes(path.read_bytes()[:-2])
    with pytest.warns(TpdateWarning, match="A1.gem .* truncated"):
        read(path)


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize("sizes", [(1,), (1, 10, 50)])
def test_gef_in_square_bins(data, coarse, reads_as, tmp_path, sizes, old):
    path = layouts.bin_gef(tmp_path / "A1.h5", data, sizes, old, least=2000)
    reads_as(path, data, CENTRE)
    reads_as(path, coarse, 24.75, bin_size=100)


def test_gef_whose_places_include_their_least(data, reads_as, tmp_path):
    with h5py.File(path := layouts.bin_gef(tmp_path / "A1.gef", data, least=0), "r+") as file:
        file["geneExp/bin1/expression"].attrs.update(minX=2014, minY=2014, resolution=1000)
    data.obsm["spatial"] *= 2
    reads_as(path, data, 2 * CENTRE)


@pytest.mark.parametrize("old", [False, True])
def test_gef_of_cells(data, reads_as, refused, tmp_path, old):
    found = reads_as(path := layouts.cell_gef(tmp_path / "A1.cellbin.gef", data, old), data)
    np.testing.assert_array_equal(found.obs["expCount"], data.X.sum(axis=1))
    assert "holds cells and no square bins" in refused(path, bin_size=50)


def test_gef_whose_index_lost_a_gene(data, refused, tmp_path):
    with h5py.File(path := layouts.bin_gef(tmp_path / "A1.gef", data), "r+") as file:
        file["geneExp/bin50/gene"] = file.pop("geneExp/bin50/gene")[:-1]
    assert "index does not cover" in refused(path)


@pytest.mark.parametrize(
    "steps", [("02.count", "04.tissuecut", "041.cellcut"), ("outs/feature_expression",) * 3]
)
def test_folder_of_saw(data, reads_as, tmp_path, steps):
    raw, tissue, cells = (tmp_path / step for step in steps)
    chip, nuclei, adjusted = map(layouts.tissue, (1, 2, 3))
    layouts.bin_gef(raw / "A1.raw.gef", chip)
    layouts.bin_gef(tissue / "A1.tissue.gef", data)
    layouts.bin_gef(tissue / "A1.protein.tissue.gef", chip)
    layouts.cell_gef(cells / "A1.cellbin.gef", nuclei)
    layouts.cell_gef(cells / "A1.adjusted.cellbin.gef", adjusted)
    reads_as(tmp_path, data, CENTRE)
    reads_as(tmp_path, adjusted, bin_size="cells")
