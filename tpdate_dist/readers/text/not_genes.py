"""The columns of a table of counts that are not genes: ids, text, and facts about the cells."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from tpdate_dist.interface.errors import InputError, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import counted, listing, note
from tpdate_dist.readers.text.columns import ENOUGH_ROWS, Column, folded, names_ids
from tpdate_dist.readers.text.ids import Join
from tpdate_dist.readers.text.numerals import MISSING, is_numeral
from tpdate_dist.readers.text.tables import Counts, Fields

# Three columns at either end are always examined. So are up to 30 blank columns, and up to 30 whose
# numbers do not repeat.
_ENDS, _MOST_DOUBTED = 3, 30
# Two files may round the same value differently.
_ROUNDING = 1e-3
# Two columns that agree in this many rows are the same.
_COMPARED = 1000
# What instruments, spreadsheets, scanpy and Seurat add to the counts. No gene is named so.
_FACT = re.compile(
    r"(grand)?totals?|sum|area|volume|(log1p)?(totalcounts|ngenes).*|n(counts?|feature).*"
    r"|percentm(i)?to?|pctcounts.*|unassigned|leiden.*|louvain.*|.*snnres.*|umap\d|intissue"
    r"|(batch|(seurat)?cluster|replicate|section|slice|region|image|field|tile)s?(id|number)?"
    r"|(array|image)(row|col)|pxl(row|col)infullres|(center|centroid)[xyz].*|[xyz]centroid"
)


def names_a_fact(name: str) -> bool:
    return bool(_FACT.fullmatch(folded(name)))


def doubtful_columns(counts: Counts, table: Fields, settings: Settings) -> list[int]:
    """The columns that may be no genes, judged by the first rows. They are then read as text."""
    header, asked = counts.header, _asked_for(settings)
    shared = _shared_headings(counts, table) | {"x", "y"}
    doubted = {*range(len(header))[:_ENDS], *range(len(header))[-_ENDS:]}
    blank, distinct = [], []
    known = set(table.texts.to_numpy().ravel())
    for n, texts in enumerate(zip(*(row.fields for row in counts.first), strict=False)):
        if n >= len(header):
            break
        values, key = set(texts), folded(header[n])
        if header[n] in asked or key in shared or names_ids(key) or names_a_fact(key):
            doubted.add(n)
        elif not (is_numeral(texts[0]) and is_numeral(texts[-1])):
            given = [text for text in values if text.casefold() not in MISSING]
            if not given:
                blank.append(n)
            elif not all(map(is_numeral, given)):
                doubted.add(n)
        elif len(values) == len(texts) and (
            texts[0].lstrip("-").removesuffix(".0").isdecimal() or values <= known
        ):
            distinct.append(n)
    return sorted({*doubted, *blank[:_MOST_DOUBTED], *distinct[:_MOST_DOUBTED]})


def leave_out(
    counts: Counts, ours: Sequence[Column], table: Fields, joined: Join, settings: Settings
) -> list[Column]:
    """Those of `ours` that are not genes. The user is told which."""
    asked, key = _asked_for(settings), {column for column, _ in joined.pairs}
    # x and y are coordinates, unless they are the only columns that could be genes.
    possible_genes = len(counts.header) - sum(c.like_ids for c in ours)
    if {"x", "y"} <= {c.key for c in ours} and possible_genes > 2:
        asked |= {c.heading or "" for c in ours if c.key in ("x", "y")}
    sure = [
        c
        for c in ours
        if c.text
        or c.named_as_ids
        or c.counting
        or (names_a_fact(c.key) and settings.features != "X")
        or c in key
        or c.heading in asked
        or not (c.heading or any(c.texts))
    ]
    others, shared = [c for c in ours if c not in sure], _shared_headings(counts, table)
    copied = [c for c in others if _copied(c, c.key in shared, counts, table, joined)]
    counting = [c for c in others if c not in copied and c.like_ids]
    groups = [c for c in others if c not in copied and c.numbers_groups and not settings.features]
    name = counts.file.name
    if told := [c.heading for c in sure if c.number and c.heading]:
        note(f"{name}: {listing(told)} hold ids, text or facts about the cells, not genes.")
    for columns, reason in (
        ([c for c in copied if c.key != "z"], f"whose values {table.file.name} has too"),
        (counting, "of whole numbers that never repeat, like ids"),
        (groups, "that numbers groups of rows, like fields of view"),
    ):
        if columns:
            warn(
                f"{name} has {counted(len(columns), 'column')} {reason}, which "
                f"{'are' if columns[1:] else 'is'} not taken for genes: "
                f"{listing(c.heading for c in columns)}. To keep a gene, save the data as h5ad."
            )
    return sorted([*sure, *copied, *counting, *groups], key=lambda column: column.number)


def rows_of_facts(names: Sequence[str], settings: Settings) -> list[str]:
    """Those `names` of a transposed table's rows that are no genes."""
    asked, keys = _asked_for(settings), set(map(folded, names))
    axes = {"x", "y", "z"} if {"x", "y"} < keys else set()
    return [name for name in names if names_a_fact(name) or name in asked or folded(name) in axes]


def _asked_for(settings: Settings) -> set[str]:
    keys = [settings.time_key, settings.sample_key, *settings.label_key, *settings.spatial_columns]
    return set(filter(None, [*keys, settings.growth_key]))


def _shared_headings(counts: Counts, table: Fields) -> set[str]:
    """The headings of both files. There are none if the coordinates repeat most of the genes."""
    theirs = set(map(folded, table.texts.columns)) - {""} if table.named else set()
    shared = theirs.intersection(map(folded, counts.header))
    return shared if 2 * len(shared) <= len(counts.header) else set()


def _copied(column: Column, namesake: bool, counts: Counts, table: Fields, joined: Join) -> bool:
    """Whether the coordinates have the same numbers for each cell.

    Under another heading, that takes numbers that are too varied to agree by chance.
    """
    varied = column.mostly_unique and len(column.texts) >= ENOUGH_ROWS and not column.whole
    found = joined.rows >= 0
    for number, heading in enumerate(table.texts.columns):
        if not (folded(heading) == column.key if namesake else varied):
            continue
        with suppress(InputError):
            own = Fields(counts.file, pd.DataFrame(column.texts)[found][:_COMPARED], named=False)
            other = replace(table, texts=table.texts.iloc[joined.rows[found][:_COMPARED]])
            ours, theirs = own.numbers([0]), other.numbers([number])
            if np.allclose(ours, theirs, rtol=_ROUNDING, atol=_ROUNDING, equal_nan=True):
                return True
    return False
