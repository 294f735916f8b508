"""CosMx flat files, old and from AtoMx. A cell is known by its field of view and its number."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import counted, note
from tpdate_dist.numerics.arrays import Bools
from tpdate_dist.readers.platforms.cell_tables import lost_cells, read_wide
from tpdate_dist.readers.platforms.folder import Folder
from tpdate_dist.readers.platforms.long_text import LongText
from tpdate_dist.readers.source import MICROMETRE, Source, Unit
from tpdate_dist.readers.unit_clues import cosmx_pixel

COUNTS = ("exprMat_file.csv",)
COMPANIONS = ("metadata_file.csv", "fov_positions_file.csv")
_IDS = ["cell_ID", "fov"]
_NOT_GENES = {*_IDS, "cell", "cell_id", "slide_ID", ""}
_AXES = ["CenterX_global_px", "CenterY_global_px"]
# Cells with no transcript may lack a row of counts. A larger share of them is a loss of data.
_MOST_UNCOUNTED = 0.05


def read(folder: Folder, settings: Settings) -> Source:
    counts_file, file = folder.need(*COUNTS), folder.need(COMPANIONS[0])
    cells = LongText(file, [*_IDS, *_AXES]).frame([], _AXES)
    cells = cells[cells["cell_ID"] != 0]
    text = LongText(counts_file, _IDS)
    others = [n for n, name in enumerate(text.columns) if name in _NOT_GENES]
    outside = 0

    def name_cells(texts: pa.Table) -> tuple[Any, Bools]:
        nonlocal outside
        number, fov = (texts[str(text.columns.index(name))] for name in _IDS)
        is_cell = compute.not_equal(number, "0").to_numpy()
        outside += int(np.sum(~is_cell))
        return compute.binary_join_element_wise(number, fov, "_"), is_cell

    counts = read_wide(text, others, name_cells)
    if outside:
        note(
            f"{counts_file}: leaving out {counted(outside, 'row')} of reads in no cell (cell_ID 0)."
        )
    rows = counts.rows_in(cells["cell_ID"].astype(str) + "_" + cells["fov"].astype(str), file)
    if uncounted := len(cells) - len(rows):
        last = np.lexsort([cells[name] for name in _IDS])[-1]
        if last not in rows or uncounted > _MOST_UNCOUNTED * len(cells):
            raise lost_cells(counts, file, len(cells))
        note(f"{file}: leaving out {counted(uncounted, 'cell')} with no row of counts.")
    obs, size = cells.iloc[rows], _pixel_size(cells, folder)
    unit = MICROMETRE if size else Unit("pixels", None)
    return counts.source("CosMx", obs, obs[_AXES] * (size or 1), unit, file, settings)


def _pixel_size(cells: pd.DataFrame, folder: Folder) -> float | None:
    """In micrometres, from what is given in both units."""
    if size := cosmx_pixel(cells):
        return size
    if not (file := folder.find(COMPANIONS[1])):
        return None
    text = LongText(file, [])
    corners = [f"{axis}_global_{unit}" for unit in ("mm", "px") for axis in "xy"]
    if not set(corners) <= set(text.columns):
        return None
    if len(known := text.frame([], corners)[corners].dropna()) < 2:
        return None
    millimetres, pixels = np.hsplit(known.to_numpy(), 2)
    spreads = [float(np.linalg.norm(both.std(axis=0))) for both in (millimetres, pixels)]
    return 1000 * spreads[0] / spreads[1] if all(spread > 0 for spread in spreads) else None
