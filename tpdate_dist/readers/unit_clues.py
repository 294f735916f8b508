"""What an AnnData or a table has kept of its instrument's files that tells its unit of length."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from tpdate_dist.numerics.arrays import Floats

# Visium's spots lie 100 µm apart on a hexagonal grid, whose columns and rows have these steps.
SPOT_STEPS = (50.0, 50 * 3**0.5)
# The micrometres that spot_diameter_fullres stands for, although a spot captures only 55 µm.
SPOT_DIAMETER = 65.0
# Rounding to pixels and the slide's tilt move a spot by less than this share of a step.
_OFF_GRID = 0.1
# The vendors' columns of positions in micrometres: Xenium's and MERSCOPE's.
_IN_MICROMETRES = (["x_centroid", "y_centroid"], ["center_x", "center_y"])
_IN_COSMX_PIXELS = ["CenterX_global_px", "CenterY_global_px"]


def grid_steps(barcodes: pd.Index) -> tuple[float, float] | None:
    """The side of Visium HD's bins in micrometres, from barcodes like s_008um_00301_00321-1."""
    named = re.search(r"s_(\d+)um_\d", str(barcodes[0])) if len(barcodes) else None
    return (float(named[1]), float(named[1])) if named else None


def pitch(obs: pd.DataFrame, positions: Floats, steps: tuple[float, ...]) -> float | None:
    """The micrometres in a unit of `positions`, if they lie on the grid that `obs` numbers."""
    grid = _numbers(obs, ["array_col", "array_row"])
    return None if grid is None else _factor(positions, grid * steps, _OFF_GRID * min(steps))


def cosmx_pixel(obs: pd.DataFrame) -> float | None:
    """The micrometres in a pixel of this instrument, from the cells' areas in both units."""
    areas = obs.filter(["Area.um2", "Area"]).select_dtypes("number").dropna()
    if areas.shape[1] == 2 and (areas.sum() > 0).all():
        return float(np.sqrt(areas["Area.um2"].sum() / areas["Area"].sum()))
    return None


def lattice_unit(obs: pd.DataFrame, positions: Floats) -> float | None:
    """The micrometres in a unit of `positions` (cells, 2), by the lattice of Visium or Visium HD.

    This holds however the positions have been scaled, turned or shifted since.
    """
    return pitch(obs, positions, grid_steps(obs.index) or SPOT_STEPS)


def stated_units(obs: pd.DataFrame, positions: Floats, uns: Callable[[str], Any]) -> list[float]:
    """The micrometres that a unit may have, by a vendor's columns or by its header in `uns`.

    They are only candidates, since the positions may have been rescaled after they were written.
    """
    sizes: list[float] = []
    for columns in (*_IN_MICROMETRES, _IN_COSMX_PIXELS):
        if (places := _numbers(obs, columns)) is not None:
            size = cosmx_pixel(obs) if columns is _IN_COSMX_PIXELS else 1
            sizes.append(_factor(positions, places * (size or np.nan), tolerance=1) or np.nan)
    with suppress(AttributeError, LookupError, TypeError, ValueError):
        sizes += _of_space_ranger(uns("spatial") or {})
    with suppress(LookupError, TypeError, ValueError):
        # Stereopy and SAW give the nanometres between DNBs. Positions count DNBs, or else bins.
        if 100 <= (nanometres := _number(uns("resolution"))) <= 1000:
            sizes.append(nanometres / 1000)
            sizes.append(nanometres / 1000 * _number(uns("bin_size")))
    return [size for size in dict.fromkeys(sizes) if 0 < size < np.inf]


def _of_space_ranger(libraries: Mapping[str, Any]) -> Iterator[float]:
    """The micrometres in a pixel of each library's full image."""
    for library in libraries.values():
        factors = {key: _number(value) for key, value in library["scalefactors"].items()}
        size = factors.get("microns_per_pixel")
        if not size and (diameter := factors.get("spot_diameter_fullres")):
            size = factors.get("bin_size_um", SPOT_DIAMETER) / diameter
        if size:
            yield size


def _number(value: Any) -> float:
    return float(np.ravel(value)[0])


def _numbers(obs: pd.DataFrame, columns: list[str]) -> Floats | None:
    if not set(columns) <= set(obs):
        return None
    table = obs.loc[:, ~obs.columns.duplicated()][columns]
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in table.dtypes):
        return table.to_numpy(float)
    return table.astype(object).apply(pd.to_numeric, errors="coerce").to_numpy(float)


def _factor(positions: Floats, places: Floats, tolerance: float) -> float | None:
    """The scale of the similarity that takes `positions` to `places` (Procrustes), if one fits."""
    if len(places) < 4 or not (np.isfinite(places).all() and np.isfinite(positions).all()):
        return None
    places, positions = places - places.mean(axis=0), positions - positions.mean(axis=0)
    left, stretches, right = np.linalg.svd(positions.T @ places)
    if not stretches[-1] > 0:
        return None
    size = stretches.sum() / np.sum(positions**2)
    misses = np.linalg.norm(size * positions @ left @ right - places, axis=1)
    return float(size) if np.sqrt(np.mean(misses**2)) < tolerance else None
