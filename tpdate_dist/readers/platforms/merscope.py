"""MERSCOPE: a table of counts, and the cells' centres in micrometres."""

import numpy as np

from tpdate_dist.interface.settings import Settings
from tpdate_dist.readers.platforms.cell_tables import lost_cells, read_wide
from tpdate_dist.readers.platforms.folder import Folder
from tpdate_dist.readers.platforms.long_text import LongText
from tpdate_dist.readers.source import MICROMETRE, Source
from tpdate_dist.readers.text.columns import names_ids

COUNTS = ("cell_by_gene.csv",)
COMPANIONS = ("cell_metadata.csv",)
_AXES = ["center_x", "center_y"]


def read(folder: Folder, settings: Settings) -> Source:
    counts_file, file = folder.need(*COUNTS), folder.need(*COMPANIONS)
    metadata = LongText(file, _AXES)
    # Early versions leave the ids without a heading. They have up to 39 digits, so stay text.
    key = "EntityID" if "EntityID" in metadata.columns else metadata.columns[0]
    cells = metadata.frame([key], _AXES)
    text = LongText(counts_file, [])
    own = next((n for n, name in enumerate(text.columns) if name in ("cell", "EntityID")), 0)
    # pandas and R put the rows' numbers in front, under no heading or under X.
    others = [n for n, c in enumerate(text.columns) if n == own or c in ("", "X") or names_ids(c)]
    counts = read_wide(text, others, lambda ids: (ids[str(own)], np.ones(len(ids), bool)))
    obs = cells.iloc[counts.rows_in(cells[key], file)].rename(columns={key: "EntityID"})
    if len(obs) < len(cells):
        raise lost_cells(counts, file, len(cells))
    return counts.source("MERSCOPE", obs, obs[_AXES], MICROMETRE, file, settings)
