"""Xenium: the cells' counts, and their centroids in micrometres."""

import pyarrow as pa

from tpdate_dist.interface.settings import Settings
from tpdate_dist.readers.platforms.cell_tables import read_parquet
from tpdate_dist.readers.platforms.feature_matrix import read_feature_matrix
from tpdate_dist.readers.platforms.folder import Folder
from tpdate_dist.readers.platforms.long_text import LongText
from tpdate_dist.readers.source import MICROMETRE, Source

COUNTS = ("cell_feature_matrix.h5", "cell_feature_matrix", "experiment.xenium")
COMPANIONS = ("cells.parquet", "cells.csv")
_AXES = ["x_centroid", "y_centroid"]


def read(folder: Folder, settings: Settings) -> Source:
    counts = read_feature_matrix(folder, "cell_feature_matrix")
    file = folder.need(*COMPANIONS)
    if file.removesuffix(".gz").endswith(".csv"):
        cells = LongText(file, ["cell_id", *_AXES]).frame(["cell_id"], _AXES)
    else:
        table = read_parquet(file, ["cell_id", *_AXES])
        # Before version 1.3 the ids were numbers, and some versions write text as bytes.
        kinds = [pa.string() if pa.types.is_binary(kind) else kind for kind in table.schema.types]
        cells = table.cast(pa.schema(zip(table.column_names, kinds, strict=True))).to_pandas()
    obs = cells.iloc[counts.rows_in(cells["cell_id"], file)]
    return counts.source("Xenium", obs, obs[_AXES], MICROMETRE, file, settings)
