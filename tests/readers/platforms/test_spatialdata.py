import json
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import shapely
import zarr
from pyarrow import parquet

from tests.inputs import write_zarr
from tpdate_dist.interface.errors import TpdateWarning

# A triangle around its centroid, which is not the mean of these vertices.
RING = np.array([[-2, -2], [1, -2], [4, -2], [-2, 4], [-2, -2]])


def step(kind, values=None, into="global", inputs="xy", outputs=None):
    def system(name, axes):
        return {"name": name, "axes": [{"name": a, "type": "space", "unit": "unit"} for a in axes]}

    own = {} if values is None else {"transformations" if kind == "sequence" else kind: values}
    return own | {
        "type": kind,
        "input": system(inputs, inputs),
        "output": system(into, outputs or inputs),
    }


def write_table(store, data, regions="cells", **obsm):
    table = data.copy()
    table.obsm = obsm
    table.obs["region"] = pd.Categorical(np.broadcast_to(regions, 48))
    table.obs["id"] = np.arange(48) + 7
    table.uns["spatialdata_attrs"] = {"region_key": "region", "instance_key": "id"}
    zarr.open_group(store).require_group("tables")
    write_zarr(table, store.with_name("table.zarr"), 3)
    shutil.move(store.with_name("table.zarr"), store / "tables/table")


def write_element(store, points, steps, form="circles", name="cells", first=7):
    """In another order than the table's, and with ids of text."""
    ids, points = (np.arange(len(points)) + first)[::-1], points[::-1]
    kind = "points" if form == "points" else "shapes"
    group = zarr.open_group(store).require_group(kind).require_group(name)
    group.attrs["coordinateTransformations"] = steps
    folder, frame = store / kind / name, pd.DataFrame(index=ids.astype(str))
    rings = points[:, None, :2] + RING
    if form == "points":
        (folder / "points.parquet").mkdir()
        frame = pd.DataFrame(points, frame.index, list("xyz")[: points.shape[1]])
        for number, part in enumerate((frame[:20], frame[20:])):
            part.to_parquet(folder / f"points.parquet/part.{number}.parquet")
    elif form == "arrays":
        group.attrs["spatialdata_attrs"] = {"geos": {"name": "POLYGON", "type": 3}}
        arrays = {"coords": rings.reshape(-1, 2), "Index": ids.copy()}
        for key, values in (
            arrays | {"offset0": 5 * np.arange(49), "offset1": np.arange(49)}
        ).items():
            group[key] = values
    else:
        shapes = shapely.points(points) if form == "circles" else shapely.polygons(rings)
        lists = [[[{"x": x, "y": y} for x, y in ring]] for ring in rings]
        frame["geometry"] = lists if form == "geoarrow" else shapely.to_wkb(shapes)
        table, encoding = pa.Table.from_pandas(frame), "polygon" if form == "geoarrow" else "WKB"
        geo = {"primary_column": "geometry", "columns": {"geometry": {"encoding": encoding}}}
        table = table.replace_schema_metadata(table.schema.metadata | {b"geo": json.dumps(geo)})
        parquet.write_table(table, folder / "shapes.parquet")


@pytest.fixture
def store(tmp_path):
    return tmp_path / "sample.zarr"


@pytest.mark.parametrize("form", ["circles", "polygons", "geoarrow", "arrays", "points"])
def test_positions_from_shapes_or_points(data, store, reads_as, form):
    write_table(store, data)
    write_element(store, data.obsm["spatial"] * [0.5, 4], [step("scale", [2, 0.25])], form)
    reads_as(store, data)
    if form in ("circles", "points"):
        reads_as(shutil.make_archive(store, "zip", store.parent, store.name), data)
        reads_as(shutil.make_archive(store.with_name("inside"), "zip", store), data)


@pytest.mark.parametrize(
    ("transformation", "expected"),
    [
        (step("identity"), lambda x, y: (x, y)),
        (step("mapAxis", {"x": "y", "y": "x"}), lambda x, y: (y, x)),
        (step("rotation", [0, -1, 1, 0]), lambda x, y: (-y, x)),
        (
            step("affine", [[1, 2, 3], [4, 5, 6]], outputs="yx"),
            lambda x, y: (4 * x + 5 * y + 6, x + 2 * y + 3),
        ),
        (
            step("affine", [[1, 0, 0], [0, 1, 0], [1, 0, 9]], outputs="xyz"),
            lambda x, y: (x, y, x + 9),
        ),
        (
            step("sequence", [step("translation", [1, 2]), step("scale", [3, 4])]),
            lambda x, y: (3 * x + 3, 4 * y + 8),
        ),
    ],
)
def test_each_kind_of_transformation(data, store, reads_as, transformation, expected):
    write_table(store, data)
    write_element(store, data.obsm["spatial"], [transformation])
    data.obsm["spatial"] = np.column_stack(expected(*data.obsm["spatial"].T))
    reads_as(store, data)


def test_choosing_the_coordinate_system(data, store, reads_as, refused):
    write_table(store, data)
    steps = [step("identity", into="A1"), step("scale", [0.1, 0.1], into="A1_downscaled_hires")]
    write_element(store, data.obsm["spatial"], steps)
    reads_as(store, data)
    write_element(store, data.obsm["spatial"], [*steps, step("translation", [5, 5], "aligned")])
    assert "'aligned'. Name one with --coordinate-system" in refused(store)
    assert "and not in 'other'" in refused(store, coordinate_system="other")
    reads_as(store, data, 5, coordinate_system="aligned")


def test_each_region_has_its_own_transformation(data, store, read, reads_as):
    write_table(store, data, np.repeat(["a", "b"], 24))
    write_element(store, data.obsm["spatial"][:24], [step("identity")], name="a")
    shifted = [step("translation", [500, 500])]
    write_element(store, data.obsm["spatial"][24:] - 500, shifted, "points", "b", first=31)
    reads_as(store, data)
    shutil.rmtree(store / "tables/table")
    write_table(store, data, np.repeat(["a", "b"], 24), spatial=data.obsm["spatial"] + 1)
    with pytest.warns(TpdateWarning, match="without the transformations of 'a', 'b', which differ"):
        reads_as(store, data, 1)
    reads_as(store, data, coordinate_system="global")


def test_an_incomplete_store_names_what_it_lacks(data, store, refused):
    write_table(store, data)
    assert "has no shapes/cells or points/cells" in refused(store)
    write_element(store, data.obsm["spatial"], [step("identity")], "points")
    (part := store / "points/cells/points.parquet/part.1.parquet").unlink()
    assert f"{store}/points/cells has no place for 28 rows" in refused(store)
    part.write_bytes(b"PAR1")
    assert f"{store}/points/cells/points.parquet: it cannot be read" in refused(store)
