"""Xenium, MERSCOPE and CosMx. Each writes a matrix of counts and a table of its cells' centres."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from tpdate_dist.interface.errors import InputError
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import counted, listing, note
from tpdate_dist.readers.platforms.cell_tables import Counts, read_parquet
from tpdate_dist.readers.platforms.feature_matrix import read_feature_matrix
from tpdate_dist.readers.platforms.folder import Folder, Platform
from tpdate_dist.readers.platforms.long_text import LongText, no_rows
from tpdate_dist.readers.platforms.spool import Entries, Spool, SpooledMatrix
from tpdate_dist.readers.source import MICROMETRE, Source, Unit, gene_columns
from tpdate_dist.readers.text.columns import names_ids
from tpdate_dist.readers.text.not_genes import names_a_fact
from tpdate_dist.readers.unit_clues import cosmx_pixel

# CosMx's cells with no transcript may lack a row of counts. A larger share is a loss of data.
_MOST_UNCOUNTED = 0.05


def _read_xenium(folder: Folder, settings: Settings) -> Source:
    counts, axes = read_feature_matrix(folder, "cell_feature_matrix"), ["x_centroid", "y_centroid"]
    file = folder.need(*XENIUM.companions)
    if file.removesuffix(".gz").endswith(".csv"):
        cells = LongText(file, ["cell_id", *axes]).frame(["cell_id"], axes)
    else:
        table = read_parquet(file, ["cell_id", *axes])
        # Before version 1.3 the ids were numbers, and some versions write text as bytes.
        kinds = [pa.string() if pa.types.is_binary(kind) else kind for kind in table.schema.types]
        cells = table.cast(pa.schema(zip(table.column_names, kinds, strict=True))).to_pandas()
    obs = cells.iloc[counts.rows_in(cells["cell_id"], file)]
    return counts.source("Xenium", obs, obs[axes], MICROMETRE, file, settings)


def _read_merscope(folder: Folder, settings: Settings) -> Source:
    counts_file, file = folder.need(*MERSCOPE.counts), folder.need(*MERSCOPE.companions)
    metadata = LongText(file, axes := ["center_x", "center_y"])
    # Early versions leave the ids without a heading. They have up to 39 digits, so they stay text.
    key = "EntityID" if "EntityID" in metadata.columns else metadata.columns[0]
    cells = metadata.frame([key], axes)
    text = LongText(counts_file, [])
    own = next((n for n, name in enumerate(text.columns) if name in ("cell", "EntityID")), 0)
    # pandas and R put the rows' numbers in front, under no heading or under X.
    others = [n for n, name in enumerate(text.columns) if name in ("", "X") or names_ids(name)]
    counts = _read_counts(text, [own], others)
    obs = cells.iloc[counts.rows_in(cells[key], file)].rename(columns={key: "EntityID"})
    if len(obs) < len(cells):
        raise _lost_cells(counts, file, len(cells))
    return counts.source("MERSCOPE", obs, obs[axes], MICROMETRE, file, settings)


def _read_cosmx(folder: Folder, settings: Settings) -> Source:
    """The flat files, old or from AtoMx. A cell is known by its number and its field of view."""
    counts_file, file = folder.need(*COSMX.counts), folder.need(COSMX.companions[0])
    ids, axes = ["cell_ID", "fov"], ["CenterX_global_px", "CenterY_global_px"]
    cells = LongText(file, ids + axes).frame([], axes)
    cells = cells[cells["cell_ID"] != 0]
    text = LongText(counts_file, ids)
    not_genes = (*ids, "cell", "cell_id", "slide_ID", "")
    others = [n for n, name in enumerate(text.columns) if name in not_genes]
    counts = _read_counts(text, list(map(text.columns.index, ids)), others, no_cell="0")
    rows = counts.rows_in(cells["cell_ID"].astype(str) + "_" + cells["fov"].astype(str), file)
    if uncounted := len(cells) - len(rows):
        # Truncation would take the last cell first.
        last = np.lexsort([cells[name] for name in ids])[-1]
        if last not in rows or uncounted > _MOST_UNCOUNTED * len(cells):
            raise _lost_cells(counts, file, len(cells))
        note(f"{file}: leaving out {counted(uncounted, 'cell')} with no row of counts.")
    obs, size = cells.iloc[rows], _cosmx_pixel_size(cells, folder)
    unit = MICROMETRE if size else Unit("pixels", None)
    return counts.source("CosMx", obs, obs[axes] * (size or 1), unit, file, settings)


XENIUM = Platform(
    _read_xenium,
    ("cell_feature_matrix.h5", "cell_feature_matrix", "experiment.xenium"),
    ("cells.parquet", "cells.csv"),
)
MERSCOPE = Platform(_read_merscope, ("cell_by_gene.csv",), ("cell_metadata.csv",))
COSMX = Platform(
    _read_cosmx, ("exprMat_file.csv",), ("metadata_file.csv", "fov_positions_file.csv")
)


def _read_counts(
    text: LongText, ids: Sequence[int], others: Sequence[int], no_cell: str | None = None
) -> Counts:
    """Read a table that has a column for each gene, besides the columns `ids` and `others`.

    The `ids` of a row, joined by "_", name its cell. Rows whose first id is `no_cell` are left out.
    """
    facts = {*text.worded(), *(n for n, name in enumerate(text.columns) if names_a_fact(name))}
    if facts := facts.difference(ids, others):
        note(f"{text.name}: {listing(text.columns[n] for n in sorted(facts))} hold no genes.")
    columns = sorted(set(range(len(text.columns))).difference(ids, others, facts))
    cells, outside = list[str](), list[int]()

    def entries() -> Iterator[Entries]:
        for texts, values in text.blocks(ids, columns):
            is_cell = texts[0].to_numpy() != no_cell
            values = values if is_cell.all() else values[is_cell]
            rows, genes = np.nonzero(values)
            yield Entries(rows + len(cells), genes, values[rows, genes])
            names = compute.binary_join_element_wise(*texts.columns, "_")
            cells.extend(names.filter(is_cell).to_pylist())
            outside.append(len(texts) - len(values))

    spool = Spool(entries() if columns else ())
    if not cells:
        raise no_rows(text.name)
    if any(outside):
        rows = counted(sum(outside), "row")
        note(f"{text.name}: leaving out {rows} of reads in no cell (cell_ID {no_cell}).")
    matrix = SpooledMatrix(spool, np.arange(len(cells)), len(columns))
    genes = gene_columns(text.columns[n] for n in columns)
    return Counts(text.name, matrix, pd.Index(cells), genes)


def _lost_cells(counts: Counts, table: str, cells: int) -> InputError:
    return InputError(
        f"{counts.file} has {counted(len(counts.cells), 'cell')} of the {cells:,} in {table}, so "
        "it may be truncated. Copy it again, or remove the same cells from both files."
    )


def _cosmx_pixel_size(cells: pd.DataFrame, folder: Folder) -> float | None:
    """The micrometres in a pixel, from the cells' areas or else from the fields' corners."""
    if size := cosmx_pixel(cells):
        return size
    if not (file := folder.find(COSMX.companions[1])):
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
