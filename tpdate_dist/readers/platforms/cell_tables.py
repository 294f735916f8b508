"""What most platforms write: a matrix of counts, and a table with a row for each cell."""

import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute, parquet

from tpdate_dist.interface.errors import InputError
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import counted, listing, note
from tpdate_dist.numerics.arrays import Bools, Ints
from tpdate_dist.readers.matrices import Matrix
from tpdate_dist.readers.platforms.folder import open_bytes
from tpdate_dist.readers.platforms.long_text import LongText, no_rows
from tpdate_dist.readers.platforms.spool import Entries, Spool, SpooledMatrix
from tpdate_dist.readers.source import Source, Unit, gene_columns
from tpdate_dist.readers.text.not_genes import names_a_fact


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
        )


def read_wide(
    text: LongText,
    others: Sequence[int],
    name_cells: Callable[[pa.Table], tuple[Any, Bools]],
) -> Counts:
    """A table with a column for each gene, besides the `others`.

    `name_cells` takes a block of those others, and gives its ids and which rows are cells.
    """
    facts = {*text.worded(), *(n for n, name in enumerate(text.columns) if names_a_fact(name))}
    if facts := facts.difference(others):
        note(f"{text.name}: {listing(text.columns[n] for n in sorted(facts))} hold no genes.")
    columns = sorted(set(range(len(text.columns))).difference(others, facts))
    cells: list[str] = []

    def entries() -> Iterator[Entries]:
        for texts, values in text.blocks(others, columns):
            ids, is_cell = name_cells(texts)
            values = values if is_cell.all() else values[is_cell]
            rows, genes = np.nonzero(values)
            yield Entries(rows + len(cells), genes, values[rows, genes])
            cells.extend(ids.filter(is_cell).to_pylist())

    spool = Spool(entries() if columns else ())
    if not cells:
        raise no_rows(text.name)
    matrix = SpooledMatrix(spool, np.arange(len(cells)), len(columns))
    genes = gene_columns(text.columns[n] for n in columns)
    return Counts(text.name, matrix, pd.Index(cells), genes)


def lost_cells(counts: Counts, table: str, cells: int) -> InputError:
    return InputError(
        f"{counts.file} has {counted(len(counts.cells), 'cell')} of the {cells:,} in {table}, so "
        "it may be truncated. Copy it again, or remove the same cells from both files."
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
