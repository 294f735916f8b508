"""What most platforms write: a matrix of counts, and a table with a row for each cell."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute, parquet

from tpdate_dist.interface.errors import InputError
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import counted, listing
from tpdate_dist.numerics.arrays import Ints
from tpdate_dist.readers.files import open_bytes
from tpdate_dist.readers.matrices import Matrix
from tpdate_dist.readers.source import Source, Unit


@dataclass(frozen=True)
class Counts:
    """The matrix in `file`, with the ids of its rows and the column of each gene."""

    file: str
    matrix: Matrix
    cells: pd.Index
    genes: pd.Series
    var: pd.DataFrame | None = None

    def rows_in(self, ids: Any, table: str) -> Ints:
        """The place of each cell among the `ids` of the file `table`."""
        known = (ids if isinstance(ids, pa.ChunkedArray) else pa.array(ids)).cast(pa.string())
        wanted = pa.array(self.cells, pa.string())
        rows = compute.index_in(known, wanted).fill_null(-1).to_numpy()
        found = np.bincount(rows[rows >= 0], minlength=len(wanted))
        for file, repeated in ((self.file, self.cells.duplicated()), (table, found > 1)):
            if repeated.any():
                raise InputError(
                    f"{file} repeats the ids {listing(self.cells[repeated].unique(), 3)}. A "
                    "spreadsheet may have rounded them. Give the file as the instrument wrote it."
                )
        if len(absent := self.cells[found == 0]):
            raise InputError(
                f"{table} has no row for {counted(len(absent), 'cell')} of {self.file} "
                f"({listing(absent, 3)}). It may be truncated, or of another sample. Copy it again."
            )
        places = np.empty(len(wanted), np.int64)
        places[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
        return places

    def source(
        self,
        form: str,
        obs: pd.DataFrame,
        positions: Any,
        unit: Unit,
        table: str,
        settings: Settings,
        bin_size: int | str | None = None,
    ) -> Source:
        """`obs` and `positions` come from the file `table`, and are in the matrix's order."""
        return Source(
            self.file,
            form,
            obs.set_axis(self.cells),
            self.genes,
            matrices={None: lambda: self.matrix},
            obsm={settings.spatial_key: lambda: positions},
            coordinates_file=table,
            var=self.var,
            unit=unit,
            bin_size=bin_size,
        )


def read_parquet(name: str, required: Sequence[str]) -> pa.Table:
    with open_bytes(name) as file:
        table = parquet.ParquetFile(io.BytesIO(file.read())).read(use_threads=False)
    if absent := [column for column in required if column not in table.column_names]:
        raise InputError(
            f"{name} has no column {listing(absent)}. It has {listing(table.column_names)}. "
            "Give the file as the instrument wrote it."
        )
    return table.replace_schema_metadata()
