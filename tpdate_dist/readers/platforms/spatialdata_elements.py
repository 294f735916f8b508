"""The centres of a SpatialData store's shapes and points, and their transformations."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import shapely
from fsspec.implementations.zip import ZipFileSystem
from pyarrow import parquet

from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.readers.files import reading
from tpdate_dist.store import storage


def read_centres(name: str, group: Any) -> pd.DataFrame:
    """The columns x, y and perhaps z of the element `group`, before any transformation."""
    if "coords" in group:  # the first format of shapes
        kind = shapely.GeometryType(group.attrs["spatialdata_attrs"]["geos"]["type"])
        offsets = [group[key][:].ravel() for key in sorted(group) if key.startswith("offset")]
        shapes = shapely.from_ragged_array(kind, group["coords"][:], offsets or None)
        return _centres(shapes, pd.Index(group["Index"][:].tolist()))
    is_shapes = group.path.split("/")[-2] == "shapes"
    key = f"{group.path}/{'shapes' if is_shapes else 'points'}.parquet"
    with reading(storage.join(name, key)), _files(storage.absolute(name)) as (fs, root):
        path = f"{root}/{key}".removeprefix("" if root else "/")
        parts = sorted(p for p in fs.find(path) if p.endswith(".parquet") and "/._" not in p)
        if not parts:
            raise FileNotFoundError("it is not there")
        tables = []
        for part in parts:
            with fs.open(part, "rb") as file:
                tables.append((_shapes if is_shapes else _points)(parquet.ParquetFile(file)))
    return pd.concat(tables)


@contextmanager
def _files(url: str) -> Iterator[tuple[Any, str]]:
    """The file system of a store in a folder or a zip file, and the store's path in it."""
    fs, path = storage.filesystem(url)
    if fs.isdir(path):
        yield fs, path
        return
    with fs.open(path, "rb") as file:
        yield ZipFileSystem(file, skip_instance_cache=True), ""


def _points(file: parquet.ParquetFile) -> pd.DataFrame:
    axes = [axis for axis in "xyz" if axis in file.schema_arrow.names]
    return file.read(axes, use_pandas_metadata=True).to_pandas().astype(np.float64)


def _shapes(file: parquet.ParquetFile) -> pd.DataFrame:
    """GeoParquet holds its shapes as well-known binary (WKB), or as nested lists of points."""
    geo = json.loads(file.schema_arrow.metadata[b"geo"])
    key = geo["primary_column"]
    table = file.read([key], use_pandas_metadata=True)
    column, encoding = table[key].combine_chunks(), geo["columns"][key]["encoding"].upper()
    ids = table.set_column(table.column_names.index(key), key, pa.nulls(len(table))).to_pandas()
    column = getattr(column, "storage", column)  # if the user has imported GeoArrow's types
    if encoding == "WKB":
        return _centres(shapely.from_wkb(column.to_numpy(zero_copy_only=False)), ids.index)
    offsets: list[Any] = []
    while not pa.types.is_struct(column.type):
        offsets.insert(0, column.offsets.to_numpy())
        column = column.values
    points = np.column_stack([axis.to_numpy(zero_copy_only=False) for axis in column.flatten()])
    shapes = shapely.from_ragged_array(shapely.GeometryType[encoding], points, offsets or None)
    return _centres(shapes, ids.index)


def _centres(shapes: Any, ids: pd.Index) -> pd.DataFrame:
    """An empty shape lies at NaN. A centroid has no z, so that is the mean of the vertices'."""
    centroids = shapely.centroid(shapes)
    centroids[shapely.is_empty(centroids)] = None
    centres = pd.DataFrame({"x": shapely.get_x(centroids), "y": shapely.get_y(centroids)})
    if shapely.has_z(shapes).any():
        vertices, owners = shapely.get_coordinates(shapes, include_z=True, return_index=True)
        centres["z"] = pd.Series(vertices[:, 2]).groupby(owners).mean()
    return centres.set_axis(ids)


def transform(axes: dict[str, Floats], step: Mapping[str, Any]) -> dict[str, Floats]:
    """Each axis's values after `step`, a coordinate transformation of OME-NGFF."""
    kind = step["type"]
    if kind == "sequence":
        for part in step["transformations"]:
            axes = transform(axes, part)
        return axes
    inputs = _names(step, "input") or list(axes)
    outputs = _names(step, "output") or inputs
    if kind == "mapAxis":
        return {name: axes[step["mapAxis"].get(name, name)] for name in outputs}
    points = np.column_stack([axes[name] for name in inputs])
    if kind == "scale":
        points = points * step["scale"]
    elif kind == "translation":
        points = points + step["translation"]
    elif kind == "rotation":
        points = points @ np.reshape(step["rotation"], (len(outputs), len(inputs))).T
    elif kind == "affine":
        matrix = np.array(step["affine"])[: len(outputs)]
        return dict(zip(outputs, (points @ matrix[:, :-1].T + matrix[:, -1]).T, strict=True))
    elif kind != "identity":
        raise NotImplementedError(f"a transformation of the type {kind!r} is not known")
    return dict(zip(outputs if kind == "rotation" else inputs, points.T, strict=True))


def _names(step: Mapping[str, Any], side: str) -> list[str]:
    system = step.get(side)
    return [axis["name"] for axis in system["axes"]] if isinstance(system, Mapping) else []
