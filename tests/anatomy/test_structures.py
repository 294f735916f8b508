import json
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import trimesh
import zarr
from anndata import AnnData
from pandas.testing import assert_frame_equal

import tpdate_dist as tpd
from tests.anatomy.ellipsoid import CENTRE, CORE, MM, WHOLE, radius
from tests.same import assert_same
from tpdate_dist.anatomy.grid import Footprint, Grid, file_names
from tpdate_dist.anatomy.stack import Stack
from tpdate_dist.anatomy.surface import surface
from tpdate_dist.cli import main
from tpdate_dist.store import storage


@pytest.fixture(scope="module")
def table(solid, tmp_path_factory):
    return solid.structures("region", tmp_path_factory.mktemp("meshes"), **MM)


def test_an_ellipsoid_in_seven_sections_has_its_volume(table):
    assert table.volume["core"] == pytest.approx(4 / 3 * np.pi * CORE.prod(), rel=0.05)
    assert table.volume.sum() == pytest.approx(4 / 3 * np.pi * WHOLE.prod(), rel=0.05)
    np.testing.assert_allclose(table.loc["core", ["x", "y", "z"]].astype(float), CENTRE, atol=6)


def test_a_mesh_is_closed_holds_that_volume_and_lies_on_the_true_surface(table):
    assert [Path(file).name for file in table.mesh] == ["core.ply", "shell_rim.ply"]
    for row in table.itertuples():
        mesh = trimesh.load(row.mesh, process=False)
        assert mesh.is_volume
        assert mesh.volume == pytest.approx(row.volume, rel=0.02)
    core = trimesh.load(table.mesh["core"])
    assert np.median(np.abs(radius(core.vertices, CORE) - 1)) < 0.04


@pytest.mark.parametrize("lattice", [False, True])
def test_tissue_is_whole_where_it_is_sparse_and_open_where_it_has_a_hole(lattice):
    rng, nodes = np.random.default_rng(0), np.indices((60, 60)).reshape(2, -1).T + 0.5
    cells = nodes if lattice else rng.uniform(0, 60, nodes.shape)
    cells = cells[(cells[:, 0] < 40) | (rng.random(len(cells)) < 1 / 4)]
    footprint = Footprint(cells[np.linalg.norm(cells - 20, axis=1) > 6])
    places = rng.uniform(-10, 70, (20_000, 2))
    inside, hole = footprint.owners(places) >= 0, np.linalg.norm(places - 20, axis=1)
    assert not inside[(hole < 4) | (np.abs(places - 30) > 32).any(axis=1)].any()
    assert inside[(np.abs(places - 30) < 27).all(axis=1) & (hole > 8)].mean() > 0.98


def test_a_mesh_keeps_its_volume_where_voxels_are_coarser_than_cells():
    distances = np.linalg.norm(np.indices((60, 60, 60)) - 29.5, axis=0)
    shell, grid = (distances > 20) & (distances < 21.5), Grid(np.zeros(3), np.ones(3), (60,) * 3)
    assert surface(shell, grid, 0.3).volume == pytest.approx(shell.sum(), rel=0.03)


@pytest.fixture(scope="module")
def block(quick_fit):
    """Sections of 300 × 200, 50 apart by their own z. Only a third and an island have labels."""
    rng, depths = np.random.default_rng(0), np.repeat([0, 1, 2], 600)
    places = rng.uniform(0, [300, 200], (3, 600, 2))
    places[:, :5] = rng.uniform([390, 90], [410, 110], (3, 5, 2))
    places[:, 5] = -900, 0
    x, y = places.reshape(-1, 2).T
    labels = np.select([x > 300, (x > 0) & (x < 100)], ["island", "third"], None)
    obs = pd.DataFrame({"time": depths, "label": pd.Categorical(labels)}).rename(index=str)
    adata = AnnData(rng.normal(size=(1800, 3)), obs, obsm={"spatial": np.c_[x, y, 50 * depths]})
    return quick_fit(adata, features="X", label_key="label", axis="depth", align="none")


def test_an_island_has_a_volume_and_unlabelled_tissue_counts_in_the_whole(block):
    table = block.structures(depth_scale=50)
    assert table.loc["third", "share"] == pytest.approx(1 / 3, abs=0.03)
    assert table.loc["island", ["x", "y"]].tolist() == pytest.approx([400, 100], abs=10)
    assert Stack.of(block._run, 50).corners[0, 0] > -50, "a lone cell has widened the grid"


def test_depths_that_disagree_with_the_sections_own_z_get_a_warning(block, tmp_path):
    for call in (block.structures, partial(block.volume, 1, tmp_path / "volume.h5ad")):
        with pytest.warns(tpd.TpdateWarning, match="changes by 100 .* `depth_scale=50.0`"):
            call()


def test_labels_never_share_a_file():
    names = ["L2/3", "L2_3", "l2 3", "../..", "", "CD4+", "CD4-"]
    assert file_names(names) == ["L2_3", "L2_3-2", "l2_3-3", "label", "label-2", "CD4+", "CD4-"]


def test_the_command_replaces_only_its_own_meshes(small, tmp_path, capsys):
    command = ["structures", small.path, "--size", "0.2", "--out", str(tmp_path), "--json"]
    for _ in range(2):
        assert main(command) == 0
        rows = json.loads(capsys.readouterr().out)["structures"]
    assert [row["volume"] for row in rows] == list(small.structures(size=0.2)["volume"])
    Path(rows[0]["mesh"]).write_text("mine")
    assert main(command) == 2
    assert "holds other data" in capsys.readouterr().err
    assert Path(rows[0]["mesh"]).read_text() == "mine"


def test_only_meshes_need_the_extra(small, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "skimage", None)
    with pytest.raises(tpd.InputError, match=r"pip install 'tpdate-dist\[mesh\]'"):
        small.structures(out=tmp_path)
    assert small.structures(size=0.2)["share"].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"label_key": "area"}, "no column 'area'"),
        ({"label_key": ["region"]}, "the name of one column"),
        ({"labels": "Core"}, "No cell has the label 'Core'. Did you mean 'core'"),
        ({"size": 0.01}, "GB of memory"),
        ({"size": 1e-300}, "Give a larger `size`"),
        ({"size": 0}, "`size` is 0"),
        ({"out": __file__}, "is a file"),
    ],
)
def test_bad_input(solid, change, message):
    with pytest.raises(tpd.InputError, match=message):
        solid.structures(**MM | change)


def test_all_three_are_the_same_on_ray(ray_cluster, small, tmp_path):
    def made(**where):
        cells = small.section([0, 0, 0.5], [1, 0, 1], thickness=0.1, counts=True, **where)
        out = small.voxels(0.25, tmp_path / "out.zarr", genes=cells.var_names[:2], **where)
        root = zarr.open_group(out, mode="r")
        arrays = [root[path][:] for path in ("0", "1", "labels/cell_type/1")]
        return cells, small.structures(size=0.25, **where), arrays

    here, there = made(engine="local"), made(engine="ray", workers=2)
    assert_same(there[0], here[0])
    assert_frame_equal(there[1], here[1])
    np.testing.assert_equal(there[2], here[2])


@pytest.mark.slow
def test_voxels_and_meshes_go_to_an_object_store(s3, small, tmp_path):
    def made(folder):
        root = zarr.open_group(small.voxels(0.25, f"{folder}/out.ome.zarr"), mode="r")
        mesh = small.structures(out=f"{folder}/meshes", size=0.25)["mesh"].dropna().iloc[0]
        return root.attrs["ome"], root["labels/cell_type/1"][:], storage.read_bytes(mesh)

    wanted = made(tmp_path)
    for _ in range(2):
        np.testing.assert_equal(made("s3://bucket/anatomy"), wanted)
