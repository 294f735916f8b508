import json
import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
import zarr
from ome_zarr_models.v05 import Image, ImageLabel

import tpdate_dist as tpd
from tests.anatomy.ellipsoid import CORE, MM, WHOLE, radius, sections
from tpdate_dist.anatomy import ome
from tpdate_dist.cli import main


@pytest.fixture(scope="module")
def store(solid, tmp_path_factory):
    out = tmp_path_factory.mktemp("voxels") / "solid [1].ome.zarr"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ome, "_TILE", 48)
        options = {"genes": ["Shell", "Core"], "label_key": ["region", "kind"]}
        return Path(solid.voxels([8, 6, 40], out, **options, **MM))


def centres(group, level=0):
    """x, y and z of each voxel, as a viewer places it."""
    dataset = group.attrs["ome"]["multiscales"][0]["datasets"][level]
    scale, shift = (own[own["type"]][-3:] for own in dataset["coordinateTransformations"])
    indices = np.indices(group[dataset["path"]].shape[-3:]).reshape(3, -1).T
    return (indices * scale + shift)[:, ::-1]


def test_the_validator_of_the_format_accepts_it(store):
    image = Image.from_zarr(zarr.open_group(store, mode="r"))
    (multiscale,) = image.ome_attributes.multiscales
    assert [(a.name, a.unit) for a in multiscale.axes[1:]] == [(a, "micrometer") for a in "zyx"]
    assert multiscale.datasets[0].coordinateTransformations[0].scale == [1, 40, 6, 8]
    assert image.labels.ome_attributes.labels == ["region", "kind"]
    labels = ImageLabel.from_zarr(zarr.open_group(store / "labels/region", mode="r"))
    assert len(labels.ome_attributes.multiscales[0].datasets) == len(multiscale.datasets) > 1
    assert [path.name for path in store.parent.iterdir()] == [store.name]


@pytest.mark.parametrize("level", [0, 1])
def test_each_level_has_the_ellipsoid_in_its_true_place(store, level):
    root = zarr.open_group(store, mode="r")
    group = root["labels/region"]
    names = {
        own["name"]: own["label-value"] for own in group.attrs["ome"]["image-label"]["properties"]
    }
    points, codes = centres(group, level), group[str(level)][:].ravel()
    np.testing.assert_allclose(centres(root, level), points)
    np.testing.assert_allclose(np.unique(points[:, 2]), np.arange(60, 541, 40))
    core, tissue = radius(points, CORE) < 1, radius(points, WHOLE) < 1
    for found, true in ((codes == names["core"], core), (codes > 0, tissue)):
        assert (found & true).sum() / (found | true).sum() > 0.85
    assert [own["label"] for own in root.attrs["ome"]["omero"]["channels"]] == ["Shell", "Core"]
    shell, marker = root[str(level)][:].reshape(2, -1)
    inner = radius(points, CORE) < 0.8
    assert marker[inner].mean() == pytest.approx(30, rel=0.05)
    assert shell[inner].mean() == pytest.approx(1, rel=0.3)
    assert not marker[radius(points, WHOLE) > 1.2].any()


def test_a_voxel_has_the_mean_of_its_measured_cells(store):
    root, data = zarr.open_group(store, mode="r"), sections()
    data = data[data.obs["depth"] == 0.3]
    at = np.rint((data.obsm["spatial"] - centres(root)[0, :2]) / [8, 6]).astype(int)
    means = data.to_df()["Core"].groupby([at[:, 1], at[:, 0]]).mean()
    np.testing.assert_allclose(root["0"][1, 6][tuple(zip(*means.index, strict=True))], means, 1e-6)


def test_the_command_counts_cells_and_replaces_only_its_own_store(solid, tmp_path, capsys):
    out = tmp_path / "out.zarr"
    command = ["voxels", solid.path, "--depth-scale", "1000", "--out", str(out), "--json"]
    for size in ("500", "240"):
        assert main([*command, "--size", size, "--unit", "nanometer"]) == 0
        said = json.loads(capsys.readouterr().out)
    cells = zarr.open_group(out, mode="r")["0"][:]
    assert cells.shape == (1, said["z"], said["y"], said["x"])
    assert cells[0, 1].sum() == solid.predict(0.3).n_obs
    for mine in (out / "notes.txt", out / "labels" / "drawn"):
        mine.write_text("mine")
        assert main([*command, "--size", "500"]) == 2
        assert "holds other data" in capsys.readouterr().err
        mine.unlink()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"size": 0.01}, r"voxels takes up to [\d,.]+ GB, and there is room for"),
        ({"size": 1e-300}, "Give a larger `size`"),
        ({"size": -1}, "`size` is -1"),
        ({"size": [1, 2]}, "one number, or x, y and z"),
        ({"genes": ["Core", "shell"]}, "'shell' is not among the 4 genes.*Did you mean 'Shell'"),
        ({"label_key": "area"}, "no column 'area'"),
        ({"unit": "µm"}, "Give one of nanometer"),
        ({"out": "out.h5ad"}, "End it in .ome.zarr"),
        ({"out": "file.zarr"}, "holds other data"),
        ({"out": "other.zarr"}, "holds other data"),
        ({"out": "file.zarr/out.zarr"}, "cannot be written"),
    ],
)
def test_bad_input(solid, change, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("file.zarr").write_text("mine")
    zarr.create_group("other.zarr").create_array("0", shape=(1,), dtype="f4")
    with pytest.raises(tpd.InputError, match=message):
        solid.voxels(**{"size": 100, "out": "out.zarr"} | MM | change)
    assert sorted(os.listdir()) == ["file.zarr", "other.zarr"]


@pytest.mark.slow
def test_spatialdata_reads_it_as_the_guide_says(store):
    if not (python := os.environ.get("TPDATE_SPATIALDATA_IO")):
        pytest.skip("needs spatialdata: set TPDATE_SPATIALDATA_IO to a Python that has it")
    guide = (Path(__file__).parents[2] / "docs/guides/anatomy.md").read_text("utf-8")
    (code,) = re.findall(r"```python\n([^`]*import spatialdata[^`]*)```", guide)
    code = code.replace('"hypothalamus.ome.zarr"', repr(str(store)))
    code += """
import json
extent = {axis: [*map(float, ends)] for axis, ends in sd.get_extent(image).items()}
print(json.dumps([extent, image.c.values.tolist(), float(image.sel(c="Core").sum())]))
"""
    done = subprocess.run([python, "-I", "-c", code], check=True, stdout=subprocess.PIPE)
    extent, genes, total = json.loads(done.stdout.splitlines()[-1])
    root = zarr.open_group(store, mode="r")
    assert genes == ["Shell", "Core"]
    assert total == pytest.approx(root["0"][1].sum(), rel=1e-4)
    ends = centres(root)[[0, -1]] + [[0, 0, 0], [8, 6, 40]]
    np.testing.assert_allclose([extent[axis] for axis in "xyz"], ends.T)
