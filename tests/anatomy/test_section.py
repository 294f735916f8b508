import json
import shutil
from pathlib import Path

import anndata
import numpy as np
import pytest
import zarr
from scipy.spatial import KDTree

import tpdate_dist as tpd
from tests.anatomy.ellipsoid import CENTRE, CORE, DENSITY, MM, WHOLE, radius, sections
from tests.fits import QUICK
from tpdate_dist.cli import main

OLD = Path(__file__).parents[1] / "old_runs"


@pytest.fixture(scope="module", params=[(1, 0, 0), (1, -2, 2.5)], ids=["upright", "oblique"])
def cut(request, solid):
    normal = np.array(request.param) / np.linalg.norm(request.param)
    options = {"thickness": 8, "counts": True, "label_key": "kind"}
    return solid.section(CENTRE, request.param, **options, **MM), normal


def test_the_cells_lie_in_the_slab_and_the_plane_keeps_their_distances(cut):
    cells, normal = cut
    flat, points = cells.obsm["spatial"], cells.obsm["spatial_3d"]
    offsets = (points - CENTRE) @ normal
    assert 3.8 < np.abs(offsets).max() <= 4 + 1e-6
    projected = points - np.outer(offsets, normal)
    lengths = [np.linalg.norm(own - own[0], axis=1) for own in (flat, projected)]
    np.testing.assert_allclose(*lengths, atol=1e-6)
    np.testing.assert_allclose(cells.obs["depth"], points[:, 2] / 1000)
    if normal[0] == 1:
        np.testing.assert_allclose(flat, points[:, 1:])


def test_it_shows_the_true_structure_with_its_genes(cut):
    cells, _ = cut
    points, core = cells.obsm["spatial_3d"], (cells.obs["region"] == "core").to_numpy()
    assert np.mean(core == (radius(points, CORE) < 1)) > 0.9
    assert np.quantile(radius(points, WHOLE), 0.98) < 1.05
    assert cells.X.dtype.kind == "i"
    assert np.mean((cells[:, "Core"].X.toarray()[:, 0] > 10) == core) > 0.99


def test_it_has_the_density_and_the_spacing_of_a_measured_slice(cut):
    cells, _ = cut
    flat, inner = cells.obsm["spatial"], np.linalg.norm(cells.obsm["spatial_3d"] - CENTRE, axis=1)
    assert np.sum(inner < 180) == pytest.approx(DENSITY * np.pi * 180**2, rel=0.1)
    # For cells at random, as the measured ones are.
    nearest = KDTree(flat).query(flat, [2])[0]
    assert nearest.mean() == pytest.approx(0.5 / DENSITY**0.5, rel=0.25)


def test_no_cell_is_repeated_and_no_type_lies_in_streaks(cut):
    cells, _ = cut
    assert cells.obs["source_cell"].is_unique
    rare = cells.obsm["spatial_3d"][cells.obs["kind"] == "rare"]
    pairs = KDTree(rare).query_pairs(50, output_type="ndarray")
    steps = rare[pairs[:, 0]] - rare[pairs[:, 1]]
    uphill = np.array([0, 0, 1]) - cut[1][2] * cut[1]
    cosines = np.abs(steps @ uphill) / np.linalg.norm(steps, axis=1) / np.linalg.norm(uphill)
    # Of directions at random, a third lie within 30° of any one.
    assert np.mean(cosines > np.cos(np.pi / 6)) == pytest.approx(1 / 3, abs=0.08)


@pytest.mark.parametrize("depth", [0.06, 0.25, 0.3])
def test_a_section_that_lies_like_the_slices_is_the_prediction(solid, depth):
    cells = solid.section([0, 0, 1000 * depth], [0, 0, -3], thickness=10, counts=True, **MM)
    wanted = solid.predict(depth, counts=True)
    assert list(cells.obs["source_cell"]) == list(wanted.obs["source_cell"])
    np.testing.assert_allclose(cells.obsm["spatial"], wanted.obsm["spatial"], atol=1e-3)
    assert (cells.X != wanted.X).nnz == 0
    assert len(tpd.pl.slices(cells, color="region").axes) == 1


def test_the_density_follows_the_thickness_of_the_slices(solid):
    def count(**lengths):
        return solid.section(CENTRE, [0, 0, 1], **lengths, **MM).n_obs

    one = solid.predict(0.3).n_obs
    assert count(thickness=10, slice_thickness=20) == pytest.approx(one / 2, rel=0.1)
    assert count(thickness=160) == pytest.approx(2 * one, rel=0.1)
    with pytest.warns(tpd.TpdateWarning, match="of its cells are repeats"):
        assert count(thickness=30, slice_thickness=10) == pytest.approx(3 * one, rel=0.1)


def test_a_negative_scale_reverses_the_axis(solid):
    cells = solid.section([0, 0, -140], [0, 0, 1], thickness=10, depth_scale=-1000)
    assert set(cells.obs["source_time"]) == {0.14}
    assert np.abs(cells.obsm["spatial_3d"][:, 2] + 140).max() <= 5


def test_depth_in_other_units_is_noticed(solid):
    with pytest.warns(tpd.TpdateWarning, match="other units than x and y. Give `depth_scale`"):
        solid.section([0, 0, 0.3], [0, 0, 1], thickness=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"normal": [0, 0, 0]}, "`normal` is zero"),
        ({"normal": [1, 0]}, "Give three numbers"),
        ({"point": [0, np.nan, 0]}, "Give three numbers"),
        ({"point": "middle"}, "Give three numbers"),
        ({"thickness": 0}, "`thickness` is 0. Give a number above 0"),
        ({"slice_thickness": -1}, "`slice_thickness` is -1"),
        ({"slice_thickness": 0.01}, "repeat each cell hundreds of times"),
        ({"depth_scale": 0}, "other than 0"),
        ({"point": [0, 0, 0]}, "misses the tissue, which lies within x 7.* z 60 to 540"),
        ({"point": [0, 0, 600], "normal": [0, 0, 1]}, "misses the tissue"),
        ({"point": [1250, -200, 530], "normal": [1, 1, 1]}, "misses the tissue"),
        ({"label_key": "area"}, "no column 'area'"),
        ({"counts": True, "genes": True}, "would fill X"),
    ],
)
def test_bad_input(solid, change, message):
    with pytest.raises(tpd.InputError, match=message):
        solid.section(**{"point": CENTRE, "normal": [1, 0, 0], "thickness": 10} | MM | change)


def test_a_time_series_is_refused(tissue_model, tmp_path):
    for call in (
        lambda: tissue_model.section([0, 0, 0], [1, 0, 0], thickness=1),
        lambda: tissue_model.voxels(1, tmp_path / "out.zarr"),
        tissue_model.structures,
    ):
        with pytest.raises(tpd.InputError, match=r"fitted as a time series.*`axis='depth'`"):
            call()


def test_a_third_coordinate_must_be_the_depth(quick_fit):
    data = sections()[::8]
    data = data[data.obs["depth"].isin([0.22, 0.3])].copy()
    flat, options = data.obsm["spatial"], {"time_key": "depth", "axis": "depth", "align": "none"}
    data.obsm["spatial"] = np.column_stack([7 * data.obs["depth"], flat])
    cells = quick_fit(data, n_pcs=3, **options).section(CENTRE, [0, 0, 1], thickness=10, **MM)
    np.testing.assert_allclose(cells.obsm["spatial"], flat[data.obs["depth"] == 0.3], atol=1e-3)
    data.obsm["spatial"][:, 0] = flat[::-1, 0]
    with pytest.raises(tpd.InputError, match="3 coordinates already"):
        quick_fit(data, n_pcs=3, **options).section(CENTRE, [0, 0, 1], thickness=10, **MM)


def test_the_command(solid, tmp_path, capsys):
    plane = ["--point", "0", "-400", "250", "--normal", "0", "-0.1", "1", "--thickness", "10"]
    more = ["--depth-scale", "1000", "--genes", "--out", str(tmp_path / "cut.h5ad"), "--json"]
    assert main(["section", solid.path, *plane, *more, "--workers", "1"]) == 0
    found = anndata.read_h5ad(json.loads(capsys.readouterr().out)["out"])
    wanted = solid.section([0, -400, 250], [0, -0.1, 1], thickness=10, genes=True, **MM)
    assert list(found.var_names) == list(wanted.var_names) != []
    np.testing.assert_allclose(found.X, wanted.X, atol=1e-5)
    np.testing.assert_allclose(found.obsm["spatial_3d"], wanted.obsm["spatial_3d"])


@pytest.mark.parametrize("version", [1, 2])
def test_an_old_folder(version, tmp_path):
    """Format 1 has no axis, and format 2 needs only to be told its own."""
    model = tpd.load(out := shutil.copytree(OLD / f"format-{version}", tmp_path / "run"))
    if version == 2:
        options = QUICK | {"hold_out": 0.5, "label_key": "cell_type", "n_pcs": 4, "steps": 30}
        trained = sorted(out.glob("train-*"))
        model = tpd.fit(OLD / "slices.h5ad", out=out, axis="depth", growth=True, **options)
        assert sorted(out.glob("train-*")) == trained
    first = model.predict(0, genes=True)
    point, width = first.obsm["spatial"].mean(axis=0), np.ptp(first.obsm["spatial"])
    scale = {"depth_scale": width / 2}
    cells = model.section([*point, 0], [1, 0, 0], thickness=width / 8, genes=True, **scale)
    assert set(cells.obs["source_time"]) == {0, 1}
    out = model.voxels(width / 8, tmp_path / "out.zarr", genes=first.var_names[0], **scale)
    root = zarr.open_group(out, mode="r")
    assert root.attrs["tpdate_voxels"]["values"] == ["smooth view", "counts"][version - 1]
    assert root["0"][:].any()
    assert model.structures(size=width / 8, **scale)["share"].sum() == pytest.approx(1)
