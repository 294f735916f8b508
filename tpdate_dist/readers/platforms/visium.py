"""Space Ranger's spots of Visium, or its square bins of one size of Visium HD."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tpdate_dist.interface.errors import InputError, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import listing
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.readers.platforms.cell_tables import Counts, read_parquet
from tpdate_dist.readers.platforms.feature_matrix import read_feature_matrix
from tpdate_dist.readers.platforms.folder import Folder, read_json
from tpdate_dist.readers.source import MICROMETRE, Source, Unit
from tpdate_dist.readers.stores import reading
from tpdate_dist.readers.text.delimited import Delimited
from tpdate_dist.readers.text.tables import read_fields
from tpdate_dist.readers.unit_clues import SPOT_DIAMETER, SPOT_STEPS, grid_steps, pitch
from tpdate_dist.store import storage

_MATRICES = ("filtered_feature_bc_matrix", "raw_feature_bc_matrix")
COUNTS = tuple(stem + ending for stem in _MATRICES for ending in (".h5", ""))
_TEXT, _PARQUET = ("tissue_positions.csv", "tissue_positions_list.csv"), "tissue_positions.parquet"
_POSITIONS = (*_TEXT, _PARQUET)
COMPANIONS = (*_POSITIONS, "spatial", "matrix.mtx")
_COLUMNS = ["in_tissue", "array_row", "array_col", "pxl_row_in_fullres", "pxl_col_in_fullres"]
_AXES = ["pxl_col_in_fullres", "pxl_row_in_fullres"]
_FACTORS = "scalefactors_json.json"


def read(folder: Folder, settings: Settings, *, high_definition: bool = False) -> Source:
    counts = read_feature_matrix(folder, *_MATRICES)
    spatial = spatial_folder(folder)
    file = spatial.need(*((_PARQUET, *_TEXT) if high_definition else _POSITIONS))
    as_text = _PARQUET not in file.rpartition("/")[2]
    obs = _from_text(file, counts) if as_text else _from_parquet(file, counts)
    high_definition |= not as_text
    named = grid_steps(counts.cells)
    steps = named or SPOT_STEPS
    size = scale_factor(spatial, "microns_per_pixel") or pitch(obs, obs[_AXES].to_numpy(), steps)
    if not size and (diameter := scale_factor(spatial, "spot_diameter_fullres")):
        across = steps[0] if named else scale_factor(spatial, "bin_size_um")
        size = (across or SPOT_DIAMETER) / diameter
    if not high_definition:
        unit = Unit("pixels", size)
        return counts.source("Space Ranger", obs, obs[_AXES], unit, file, settings)
    form = f"Visium HD, {int(named[0])} µm bins" if named else "Visium HD, bins"
    source = counts.source(form, obs, *in_micrometres(obs[_AXES], size, spatial), file, settings)
    return replace(source, bin_size=int(named[0]) if named else settings.bin_size)


def spatial_folder(folder: Folder) -> Folder:
    """Archives of public data often have the files of spatial/ beside the counts."""
    found = folder.find("spatial")
    if found and folder.entries[found.rpartition("/")[2]]:
        return Folder(found)
    return folder if folder.sample or folder.matches(*_POSITIONS) else folder.inside("spatial")


def scale_factor(spatial: Folder, key: str) -> float | None:
    if not (file := spatial.find(_FACTORS)):
        return None
    with reading(file):
        value = read_json(file).get(key)
        if value is not None and not 0 < value < np.inf:
            raise ValueError(f"{key} is {value}")
    return value


def in_micrometres(pixels: Floats, size: float | None, spatial: Folder) -> tuple[Floats, Unit]:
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
    with reading(file):
        table = read_fields(Delimited(storage.absolute(file), file))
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
