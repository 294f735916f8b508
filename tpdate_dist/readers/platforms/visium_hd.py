"""Visium HD: one of Space Ranger's sizes of square bins, or its segmented cells."""

import re
from dataclasses import replace
from typing import Any

import pandas as pd
import shapely

from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import note
from tpdate_dist.readers.platforms import visium
from tpdate_dist.readers.platforms.feature_matrix import read_feature_matrix
from tpdate_dist.readers.platforms.folder import Folder, read_json
from tpdate_dist.readers.source import Source
from tpdate_dist.readers.stores import reading

_CELL_MATRIX, _OUTLINES = "filtered_feature_cell_matrix", "cell_segmentations.geojson"
_SIZES = ("square_002um", "square_008um", "square_016um")
COUNTS = ("binned_outputs", "segmented_outputs", *_SIZES, f"{_CELL_MATRIX}.h5", _CELL_MATRIX)
COMPANIONS = (_OUTLINES,)
# In micrometres. It is the size that Space Ranger itself analyses first.
_DEFAULT_BIN = 8


def read(folder: Folder, settings: Settings) -> Source:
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
    return visium.read(choices[wanted], settings, high_definition=True)


def _choices(folder: Folder) -> dict[int | str, Folder]:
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
    # The outlines are there twice, the second time with clusters.
    plain = [name for name in folder.matches(_OUTLINES) if "annotated_" + _OUTLINES not in name]
    file = plain[0] if len(plain) == 1 else folder.need(_OUTLINES)
    with reading(file):
        features = read_json(file, object_hook=_without_outline)["features"]
        cells = pd.DataFrame(features, columns=["cell_id", "x", "y", "area"])
        names = [f"cellid_{number:09d}-1" for number in cells["cell_id"]]
    if not names:
        raise InputError(f"{file} has no cells. Give {Option('bin_size')} a size in micrometres.")
    cells = cells.iloc[counts.rows_in(names, file)]
    # Every size of bin is placed on the same image, so any one's scale factors will do.
    places = [visium.spatial_folder(own) for own in (folder, *choices.values())]
    size = next(filter(None, (visium.scale_factor(p, "microns_per_pixel") for p in places)), None)
    positions, unit = visium.in_micrometres(cells[["x", "y"]].to_numpy(), size, places[0])
    obs = cells[["cell_id"]].assign(cell_area=cells["area"] * (size or 1) ** 2)
    source = counts.source("Visium HD, cells", obs, positions, unit, file, settings)
    return replace(source, bin_size="cells")


def _without_outline(item: dict[str, Any]) -> Any:
    """Each cell shrinks to a row as soon as it is parsed: all outlines would take gigabytes."""
    if "geometry" not in item:
        return item
    outline = shapely.geometry.shape(item["geometry"])
    return item["properties"]["cell_id"], *outline.centroid.coords[0][:2], outline.area
