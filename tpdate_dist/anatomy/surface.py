"""The surface of a set of voxels, as a mesh in a PLY file."""

from types import ModuleType
from typing import Any

import numpy as np
from scipy import ndimage

from tpdate_dist.anatomy.grid import Grid
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.numerics.arrays import Bools
from tpdate_dist.store import storage

_MARK = b"comment A structure's surface, written by tpdate-dist\n"


def libraries() -> tuple[ModuleType, ModuleType]:
    try:
        import trimesh
        from skimage import measure
    except ImportError as error:
        raise InputError(
            f"Meshes need scikit-image and trimesh ({error}). Install them with `pip install "
            f"'tpdate-dist[mesh]'`, or leave out {Option('out')} for the volumes alone."
        ) from None
    return measure, trimesh


def surface(inside: Bools, grid: Grid, smoothing: float) -> Any:
    """A closed trimesh in x, y, z, around the voxels (z, y, x) that are `inside`.

    They are smoothed over the distance `smoothing`, and cut at the level that keeps their volume.
    The level of a half would lose a thin sheet, and all of a scattered type.
    """
    measure, trimesh = libraries()
    # With less than a voxel of smoothing, the field would have no levels between 0 and 1.
    sigma = np.maximum(smoothing / grid.size, 1)
    (box,) = ndimage.find_objects(inside.view(np.uint8))
    start = np.maximum([side.start for side in box] - np.ceil(3 * sigma).astype(int), 0)
    stop = [side.stop for side in box] + np.ceil(3 * sigma).astype(int)
    own = inside[tuple(map(slice, start, stop))]
    field = ndimage.gaussian_filter(own.astype(np.float32), sigma, mode="nearest")
    level = np.quantile(field, 1 - own.mean())
    field -= np.clip(level, 1e-6, 0.999 * field.max())
    # Mirrored below the level, a further voxel closes the surface just where the grid ends.
    closed = -np.abs(np.pad(field, 1, "edge"))
    closed[1:-1, 1:-1, 1:-1] = field
    closed[closed == 0] = -1e-9
    vertices, faces, *_ = measure.marching_cubes(closed, 0)
    vertices = grid.origin + (vertices + start - 1) * grid.size
    mesh = trimesh.Trimesh(vertices[:, ::-1], faces, process=False)
    if mesh.volume < 0:
        mesh.invert()
    return mesh


def check_destination(url: str) -> None:
    """Only a mesh that we wrote is replaced."""
    fs, path = storage.filesystem(url)
    if fs.exists(path) and not (fs.isfile(path) and _MARK in fs.cat_file(path, start=0, end=400)):
        raise InputError(f"{url} holds other data. Move it, or give another {Option('out')}.")


def write_mesh(mesh: Any, url: str) -> None:
    content = mesh.export(file_type="ply").replace(b"element vertex", _MARK + b"element vertex", 1)
    storage.write_bytes(url, content)
