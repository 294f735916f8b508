"""CSV or TSV counts, joined to a file of coordinates."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import counted, listing, note
from tpdate_dist.numerics.arrays import Bools, Floats
from tpdate_dist.readers.source import Source, gene_columns, in_memory
from tpdate_dist.readers.text.axes import find_axes
from tpdate_dist.readers.text.columns import Column, despite_r
from tpdate_dist.readers.text.delimited import Delimited
from tpdate_dist.readers.text.ids import Join, check_rows, join, joint, paired
from tpdate_dist.readers.text.not_genes import doubtful_columns, leave_out, rows_of_facts
from tpdate_dist.readers.text.numerals import mostly_numerals
from tpdate_dist.readers.text.tables import Counts, Fields, find_counts, read_fields
from tpdate_dist.store import storage

_SIBLINGS = ("_coor", "_coord", "_coords", "_coordinates", "_positions", "_spatial")
_BLANKS = ["", "NA", "NaN", "nan", "#N/A"]


def find_coordinates(name: str) -> str:
    """The coordinates that lie beside the counts: slice1_coor.csv for slice1.csv."""
    stem, ending = re.findall(r"(?is)^(.*?)((?:\.(?:csv|tsv|txt))?(?:\.gz)?)$", name)[0]
    for tag in _SIBLINGS:
        for other in dict.fromkeys([ending, ending.removesuffix(".gz"), ".csv"]):
            if storage.exists(storage.absolute(stem + tag + other)):
                return stem + tag + other
    if stem.endswith(_SIBLINGS):
        raise InputError(
            f"{name} looks like coordinates, not counts. Leave it out of the inputs, or give it "
            f"with {Option('coordinates')}."
        )
    raise InputError(
        f"{name} is read as a table of counts, and has no coordinates. Give their file with "
        f"{Option('coordinates')}, or name it {stem}_coordinates{ending}."
    )


def from_text(name: str, coordinates: str | None, settings: Settings) -> Source:
    """The counts in the file `name`, whose genes may be its columns or its rows."""
    file = Delimited(name)
    coordinates = coordinates or find_coordinates(name)
    counts = find_counts(file)
    table = read_fields(Delimited(coordinates))
    ours = counts.columns(doubtful_columns(counts, table, settings))
    shape = len(ours[0].texts), len(counts.header) - ours[0].like_ids
    table = _without_numbered_header(table, shape)
    columns = table.columns()
    # In a file of just two columns both are coordinates, so it has no ids to join by.
    theirs = columns if columns[2:] else [Column(0, None, [""] * len(table.texts))]

    # Find the genes, the columns that describe the cells, and each cell's row of coordinates.
    if (of_genes := _columns_of_genes(counts, ours, theirs)) is None:
        joined = join(ours, theirs, shape[0], name, coordinates)
        in_rows: dict[str, list[str]] = {}
        of_cells = leave_out(counts, ours, table, joined, settings)
        numbers = _other_than(of_cells, counts)
        genes, matrix, var = [counts.header[n] for n in numbers], counts.matrix(numbers), None
    else:
        note(f"{name} is read with genes in its rows and cells in its columns.")
        numbers = _other_than(of_genes, counts)
        of_cells = [Column(0, "", [counts.header[n] for n in numbers])]
        joined = join(of_cells, theirs, len(numbers), name, coordinates)
        named = of_genes and any(of_genes[0].texts)
        genes = of_genes[0].texts if named else list(map(str, range(shape[0])))
        matrix = counts.matrix(numbers).T.tocsr()
        var = pd.DataFrame({c.heading: c.texts for c in of_genes[1:]}, range(len(genes)))
        facts = rows_of_facts(genes, settings)
        in_rows = {fact: _texts(matrix[:, [genes.index(fact)]].toarray()) for fact in facts}
        if facts:
            note(f"{name}: {listing(facts)} hold facts about the cells, not genes.")
            real = ~np.isin(genes, facts)
            genes, matrix, var = np.array(genes)[real].tolist(), matrix[:, real], var[real]

    # Put the coordinates in the order of the cells.
    kept = ~_background(joined, name)
    cells, rows = _names(of_cells, theirs[0], joined)[kept], joined.rows[kept]
    if not settings.drop_invalid:
        check_rows(cells, rows, len(table.texts), name, coordinates)
    texts = table.texts.iloc[rows].copy()
    texts.iloc[rows < 0] = ""  # to be dropped as any other cell without a position
    table = replace(table, texts=texts)
    ids = [b for a, b in joined.pairs if a.like_ids or b.whole]
    axes = find_axes(coordinates, columns, ids, settings)
    positions, obs = table.numbers(axes), _obs(table, settings)
    for axis, values in zip(axes, positions.T, strict=True):
        obs.isetitem(axis, values)
    # Their other columns, and those of the counts that are no genes, become obs.
    further = {c.heading: c.texts for c in of_cells if c.heading} | in_rows
    further = {heading: texts for heading, texts in further.items() if heading not in obs}
    own = Fields(file, pd.DataFrame(further, range(len(kept)), dtype=object)[kept], named=True)
    matrix = matrix if kept.all() else matrix[kept]
    return Source(
        name,
        "text",
        pd.concat([part.set_axis(cells) for part in (obs, _obs(own, settings))], axis=1),
        gene_columns(genes),
        matrices={None: lambda: in_memory(matrix)},
        obsm={settings.spatial_key: lambda: pd.DataFrame(positions, columns=obs.columns[axes])},
        coordinates_file=coordinates,
        var=var,
    )


def _texts(values: Floats) -> list[str]:
    return [np.format_float_positional(value, trim="-") for value in values.ravel()]


def _without_numbered_header(table: Fields, shape: tuple[int, int]) -> Fields:
    """pandas gives unnamed columns the header "0,1" or ",0,1", which looks like another cell."""
    first = table.texts.iloc[0].tolist()
    if table.named or first not in (list("01"), list("012"), ["", *"01"], ["", *"012"]):
        return table
    if first[0] and len(table.texts) in shape:
        return table
    return Fields(table.file, table.texts.iloc[1:].set_axis(first, axis=1), named=True)


def _other_than(aside: Sequence[Column], counts: Counts) -> list[int]:
    numbers = sorted(set(range(len(counts.header))) - {column.number for column in aside})
    if not numbers:
        raise InputError(f"{counts.file.name} has only ids and text. Give a table of counts.")
    return numbers


def _columns_of_genes(
    counts: Counts, ours: Sequence[Column], theirs: Sequence[Column]
) -> list[Column] | None:
    """If the genes are in the rows, the columns that describe them, with their names first."""
    rows, known = len(ours[0].texts), len(theirs[0].texts)
    ids = [b for _, b in paired([Column(0, "", counts.header)], theirs) if b.mostly_unique]
    cells = {despite_r(cell) for column in ids for cell in column.distinct}
    aside = [
        c
        for c in ours
        if c.text
        or (despite_r(c.heading or "") not in cells and (c.named_as_ids or (ids and not c.number)))
    ]
    columns = len(counts.header) - len(aside)
    if not any(column.text for column in ids):  # A header of numbers may name genes or cells.
        by_rows = any(a.like_ids and not a.counting for a, _ in paired(ours, theirs))
        by_columns = any(not c.counting for c in ids) and (rows != known or columns == known)
        if by_rows or not (by_columns or rows != known == columns):
            return None
    return sorted(aside, key=lambda column: column.counting)


def _names(ours: Sequence[Column], leading: Column, joined: Join) -> pd.Index:
    """The cells' ids in the counts, or else the `leading` column of the coordinates."""
    key = [a for a, _ in joined.pairs]
    for own in (
        [c for c in ours if c.number == 0 and c.like_ids and c.unique and not c.counting],
        [c for c in ours if c in key and (c.like_ids or c.whole or key[1:]) and not c.counting],
        [c for c in ours if (c.like_ids or c.number == 0) and not c.counting],
        [c for c in ours if c.counting],
    ):
        if own:
            return pd.Index(joint(own))
    named = leading.like_ids and (leading.text or leading.named_as_ids or leading.row_numbers)
    return pd.Index([leading.texts[row] if named else str(row) for row in joined.rows])


def _background(joined: Join, name: str) -> Bools:
    """Cell 0 of each field of view holds the reads outside any cell, and has no coordinates."""
    if joined.pairs[1:]:
        ours, theirs = max(joined.pairs, key=lambda pair: len(pair[0].distinct))
        if ours.distinct ^ theirs.distinct == {"0"} and "0" in ours.distinct:
            found = np.asarray(ours.values == "0")
            note(f"Leaving out {counted(int(found.sum()), 'row')} of {name} with {ours.title} 0.")
            return found
    return np.zeros(len(joined.rows), bool)


def _obs(table: Fields, settings: Settings) -> pd.DataFrame:
    """The table as text, except that times are numbers if they can be."""
    obs = table.texts.mask(table.texts.isin(_BLANKS))
    for n, (heading, texts) in enumerate(table.texts.items()):
        if heading == settings.time_key and mostly_numerals(texts.tolist()):
            with suppress(InputError):  # what is left as text is read as a label
                obs.isetitem(n, table.numbers([n])[:, 0])
    return obs
