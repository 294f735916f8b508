"""The volume of each label in a depth series, and its surface.

Every place in the tissue belongs to its nearest cell, so the labels share out the whole of it. As
in Cavalieri's estimate, the outermost slices stand for half a gap beyond them too.
"""

import math
import os
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from tpdate_dist.anatomy import surface
from tpdate_dist.anatomy.grid import Footprint, Grid, Labels, file_names
from tpdate_dist.anatomy.stack import Stack, positive
from tpdate_dist.interface.errors import InputError, Option, did_you_mean
from tpdate_dist.interface.options import as_list
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import listing
from tpdate_dist.numerics.arrays import Ints
from tpdate_dist.pipeline.products import make
from tpdate_dist.pipeline.workplace import Workplace
from tpdate_dist.runs.run import Run
from tpdate_dist.store import storage
from tpdate_dist.store.write_errors import explaining_write_errors
from tpdate_dist.units import Unit

_STAGE = "structures"
_MOST_SIDE = 256  # voxels, by default
_VOXEL_BYTES = 24  # while a surface is found


def structures(
    run: Run,
    settings: Settings,
    label_key: str | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    labels: str | Sequence[str] | None = None,
    size: float | None = None,
    depth_scale: float | None = None,
) -> pd.DataFrame:
    """A row for each of the `labels`. With a folder `out`, each gets a mesh there."""
    stack, column = Stack.of(run, depth_scale), Labels.of(run, label_key)
    names, grid = _chosen(column, labels), _grid(stack, size)
    files = {} if out is None else _files(column, names, storage.absolute(out))

    def product(place: Workplace) -> AbstractContextManager[Unit]:
        room, plane = place.engine().room(), partial(_plane, stack, grid, column)
        planes = stack.units(_STAGE, stack.blocks(grid.heights, room), plane, room)
        return nullcontext(Unit(_STAGE, "its end", _joined, planes, weight=0, kind="driver"))

    (codes,) = make(run, settings, product)
    rows, total = [], int(np.count_nonzero(codes)) or 1
    for name in names:
        inside = codes == column.names.index(name) + 1
        count = np.count_nonzero(inside)
        row = {"volume": count * grid.size.prod(), "share": count / total}
        if count:
            profiles = (inside.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1)))
            middle = np.array([own @ np.arange(len(own)) / count for own in profiles])
            row |= dict(zip("zyx", grid.origin + grid.size * middle, strict=True))
        if count and files:
            mesh = surface.surface(inside, grid, stack.spacing)
            with explaining_write_errors(files[name]):
                surface.write_mesh(mesh, files[name])
            row |= {"area": mesh.area, "mesh": files[name]}
        rows.append(row)
    columns = ["volume", "share", "x", "y", "z", *(["area", "mesh"] if files else [])]
    return pd.DataFrame(rows, pd.Index(names, name="label"), columns)


def _chosen(column: Labels, labels: str | Sequence[str] | None) -> list[str]:
    names = column.names if labels is None else list(dict.fromkeys(map(str, as_list(labels))))
    for name in names:
        if name not in column.names:
            raise InputError(
                f"No cell has the label {name!r}.{did_you_mean(name, column.names)} Give "
                f"{Option('labels')} out of {listing(column.names)}."
            )
    if not names:
        raise InputError(f"There is no label to measure. Give another {Option('label_key')}.")
    return names


def _grid(stack: Stack, size: float | None) -> Grid:
    """Its planes fill the height exactly, and there are at least two for each slice."""
    z = stack.heights
    bottom, top = z[0] - (z[1] - z[0]) / 2, z[-1] + (z[-1] - z[-2]) / 2
    if size is None:
        size = max(stack.spacing / 2, max(stack.width, top - bottom) / _MOST_SIDE)
    planes = max(math.ceil((top - bottom) / positive("size", size)), 2 * len(z))
    grid = Grid.over(stack, np.array([(top - bottom) / planes, size, size]), bottom, top)
    needed, free = _VOXEL_BYTES * math.prod(grid.shape), psutil.virtual_memory().available
    if needed > free:
        raise InputError(
            f"Voxels of {size:g} need {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"are free. Give a larger {Option('size')}, in the units of x and y, or leave it out."
        )
    return grid


def _files(column: Labels, names: list[str], folder: str) -> dict[str, str]:
    """Where each mesh goes. A label has the same file whichever others are chosen."""
    surface.libraries()
    if not storage.is_remote(folder):
        nearest = next(path for path in (Path(folder), *Path(folder).parents) if path.exists())
        if not nearest.is_dir():
            raise InputError(f"{nearest} is a file. Give {Option('out')} a folder for the meshes.")
    stems = dict(zip(column.names, file_names(column.names), strict=True))
    files = {name: storage.join(folder, f"{stems[name]}.ply") for name in names}
    for url in files.values():
        surface.check_destination(url)
    return files


def _plane(stack: Stack, grid: Grid, column: Labels, run: Run, k: int) -> Ints:
    parts = stack.layer(run, grid.heights[k], texture=True)
    footprint = Footprint(np.vstack([stack.positions(part.states) for part in parts]))
    owners = footprint.owners(grid.centres(slice(None), slice(None)))
    # Tissue without a label gets a code after the last label's, since it counts in the whole.
    unlabelled = len(column.names) + 1
    codes = column.codes(run, parts).astype(np.min_scalar_type(unlabelled))
    codes[codes == 0] = unlabelled
    codes = np.where(owners >= 0, codes[owners], 0)
    return codes.reshape(grid.shape[1:])


def _joined(*blocks: list[Ints]) -> Ints:
    return np.array([plane for block in blocks for plane in block])
