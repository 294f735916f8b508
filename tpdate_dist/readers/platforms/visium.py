"""Space Ranger's output: the spots of Visium, or the square bins or the cells of Visium HD."""

import json
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from tpdate_dist.interface.errors import InputError, Option, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import listing, note
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.readers.files import open_bytes
from tpdate_dist.readers.platforms.cell_tables import Counts, read_parquet
from tpdate_dist.readers.platforms.feature_matrix import read_feature_matrix
from tpdate_dist.readers.platforms.folder import Folder, Platform
from tpdate_dist.readers.source import MICROMETRE, Source, Unit
from tpdate_dist.readers.text.delimited import Delimited
from tpdate_dist.readers.text.tables import read_fields
from tpdate_dist.readers.unit_clues import SPOT_DIAMETER, SPOT_STEPS, grid_steps, pitch

_MATRICES = ("filtered_feature_bc_matrix", "raw_feature_bc_matrix")
_TEXT, _PARQUET = ("tissue_positions.csv", "tissue_positions_list.csv"), "tissue_positions.parquet"
_POSITIONS = (*_TEXT, _PARQUET)
_COLUMNS = ["in_tissue", "array_row", "array_col", "pxl_row_in_fullres", "pxl_col_in_fullres"]
_AXES = ["pxl_col_in_fullres", "pxl_row_in_fullres"]
_FACTORS = "scalefactors_json.json"
_CELL_MATRIX, _OUTLINES = "filtered_feature_cell_matrix", "cell_segmentations.geojson"
_SIZES = ("square_002um", "square_008um", "square_016um")
# The side of a bin in micrometres. Space Ranger itself analyses this size first.
_DEFAULT_BIN = 8


def _read_grid(folder: Folder, settings: Settings, *, high_definition: bool = False) -> Source:
    """Spots, whose positions stay in pixels, or the bins of one size, in micrometres."""
    counts = read_feature_matrix(folder, *_MATRICES)
    spatial = _spatial_folder(folder)
    file = spatial.need(*((_PARQUET, *_TEXT) if high_definition else _POSITIONS))
    as_text = _PARQUET not in file.rpartition("/")[2]
    obs = (_from_text if as_text else _from_parquet)(file, counts)
    high_definition |= not as_text
    named = grid_steps(counts.cells)
    steps = named or SPOT_STEPS
    # The size of a pixel is stated, or else follows from the grid or from a spot's diameter.
    size = _scale_factor(spatial, "microns_per_pixel") or pitch(obs, obs[_AXES].to_numpy(), steps)
    if not size and (diameter := _scale_factor(spatial, "spot_diameter_fullres")):
        across = steps[0] if named else _scale_factor(spatial, "bin_size_um")
        size = (across or SPOT_DIAMETER) / diameter
    if not high_definition:
        unit = Unit("pixels", size)
        return counts.source("Space Ranger", obs, obs[_AXES], unit, file, settings)
    form = f"Visium HD, {int(named[0])} µm bins" if named else "Visium HD, bins"
    positions, unit = _in_micrometres(obs[_AXES], size, spatial)
    bin_size = int(named[0]) if named else settings.bin_size
    return counts.source(form, obs, positions, unit, file, settings, bin_size=bin_size)


def _read_hd(folder: Folder, settings: Settings) -> Source:
    choices = _choices(folder)
    wanted = settings.bin_size or (next(iter(choices)) if len(choices) == 1 else _DEFAULT_BIN)
    offer = ", ".join(map(str, choices))
    if wanted not in choices:
        what = "segmented_outputs" if wanted == "cells" else f"binned_outputs/square_{wanted:03}um"
        raise folder.lacks(
            what, f"Give {Option('bin_size')} as one of {offer}." if offer else "Copy it there."
        )
    if len(choices) > 1 and not settings.bin_size:
        note(f"{folder.name}: reading the {wanted} µm bins. {Option('bin_size')} takes {offer}.")
    if wanted == "cells":
        return _read_cells(choices[wanted], choices, settings)
    return _read_grid(choices[wanted], settings, high_definition=True)


VISIUM = Platform(
    _read_grid,
    tuple(stem + ending for stem in _MATRICES for ending in (".h5", "")),
    (*_POSITIONS, "spatial", "matrix.mtx"),
)
VISIUM_HD = Platform(
    _read_hd,
    ("binned_outputs", "segmented_outputs", *_SIZES, f"{_CELL_MATRIX}.h5", _CELL_MATRIX),
    (_OUTLINES,),
)


def _choices(folder: Folder) -> dict[int | str, Folder]:
    """The folder of each size of bin, and that of the "cells", as far as they are there."""
    binned, segmented = folder.find("binned_outputs"), folder.find("segmented_outputs")
    choices: dict[int | str, Folder] = {
        int(named[1]): own
        for own in (Folder(binned) if binned else folder).subfolders()
        if (named := re.search(r"square_(\d+)um$", own.name))
    }
    if segmented or folder.matches(f"{_CELL_MATRIX}.h5", _CELL_MATRIX, _OUTLINES):
        choices["cells"] = Folder(segmented) if segmented else folder
    return choices


def _read_cells(folder: Folder, choices: dict[int | str, Folder], settings: Settings) -> Source:
    counts = read_feature_matrix(folder, _CELL_MATRIX)
    # Space Ranger also writes annotated copies of the outlines.
    plain = [name for name in folder.matches(_OUTLINES) if "annotated_" + _OUTLINES not in name]
    file = plain[0] if len(plain) == 1 else folder.need(_OUTLINES)
    with open_bytes(file) as content:
        features = json.load(content, object_hook=_without_outline)["features"]
        cells = pd.DataFrame(features, columns=["cell_id", "x", "y", "area"])
        names = [f"cellid_{number:09d}-1" for number in cells["cell_id"]]
    if not names:
        raise InputError(f"{file} has no cells. Give {Option('bin_size')} a size in micrometres.")
    cells = cells.iloc[counts.rows_in(names, file)]
    # Every size of bin is placed on the same image, so any one's scale factors will do.
    places = [_spatial_folder(own) for own in (folder, *choices.values())]
    size = next(filter(None, (_scale_factor(p, "microns_per_pixel") for p in places)), None)
    positions, unit = _in_micrometres(cells[["x", "y"]].to_numpy(), size, places[0])
    obs = cells[["cell_id"]].assign(cell_area=cells["area"] * (size or 1) ** 2)
    return counts.source("Visium HD, cells", obs, positions, unit, file, settings, bin_size="cells")


def _without_outline(item: dict[str, Any]) -> Any:
    """Reduce each cell to a row when it is parsed, since all outlines would take gigabytes."""
    if "geometry" not in item:
        return item
    outline = shapely.geometry.shape(item["geometry"])
    return item["properties"]["cell_id"], *outline.centroid.coords[0][:2], outline.area


def _spatial_folder(folder: Folder) -> Folder:
    """Archives of public data often have the files of spatial/ beside the counts."""
    found = folder.find("spatial")
    if found and folder.entries[found.rpartition("/")[2]]:
        return Folder(found)
    return folder if folder.sample or folder.matches(*_POSITIONS) else folder.inside("spatial")


def _scale_factor(spatial: Folder, key: str) -> float | None:
    if not (file := spatial.find(_FACTORS)):
        return None
    with open_bytes(file) as content:
        value = json.load(content).get(key)
        if value is not None and not 0 < value < np.inf:
            raise ValueError(f"{key} is {value}")
    return value


def _in_micrometres(pixels: Floats, size: float | None, spatial: Folder) -> tuple[Floats, Unit]:
    if size:
        return pixels * size, MICROMETRE
    warn(
        f"{spatial.name} has no {_FACTORS} with microns_per_pixel, so its positions stay in "
        "pixels. Copy that file there, unless all slices were imaged at one resolution."
    )
    return pixels, Unit("pixels", None)


def _from_parquet(file: str, counts: Counts) -> pd.DataFrame:
    table = read_parquet(file, ["barcode", *_COLUMNS])
    return table.select(_COLUMNS).take(counts.rows_in(table["barcode"], file)).to_pandas()


def _from_text(file: str, counts: Counts) -> pd.DataFrame:
    table = read_fields(Delimited(file))
    if {"barcode", *_COLUMNS} <= set(table.texts.columns):
        table = replace(table, texts=table.texts[["barcode", *_COLUMNS]])
    if table.texts.shape[1] != 1 + len(_COLUMNS):
        raise InputError(
            f"{file} has {table.texts.shape[1]} columns. "
            f"Give Space Ranger's own six: the barcode, {listing(_COLUMNS)}."
        )
    header = list(table.texts.columns)
    order = [header.index(c) for c in _COLUMNS] if set(_COLUMNS) < set(header) else [1, 2, 3, 4, 5]
    ids = table.texts.iloc[:, min(set(range(6)) - set(order))]
    return pd.DataFrame(table.numbers(order)[counts.rows_in(ids, file)], columns=_COLUMNS)
