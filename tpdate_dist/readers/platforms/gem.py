"""Stereo-seq's GEM: text with a row for each gene at each DNB, and perhaps that DNB's cell."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from tpdate_dist.interface.errors import InputError, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import listing, note
from tpdate_dist.numerics.arrays import Bools, Floats, Ints
from tpdate_dist.readers.platforms import stereo_bins
from tpdate_dist.readers.platforms.folder import open_bytes
from tpdate_dist.readers.platforms.long_text import LongText, no_rows
from tpdate_dist.readers.platforms.spool import Entries, Spool
from tpdate_dist.readers.platforms.stereo_bins import Chip, Spots
from tpdate_dist.readers.source import Source
from tpdate_dist.readers.stores import reading
from tpdate_dist.store import storage

_COUNT = ("MIDCount", "MIDCounts", "UMICount", "UMICounts")
_CELL = ("CellID", "cellID", "cell_id", "cell", "label")
_NO_CELL = ["", "-1", "NA", "nan", "NaN"]
_HEADER = re.compile(rb"^\W*geneID\b.*\b(MID|UMI)Counts?\b", re.MULTILINE)
# SAW numbers its cells from 0, and other tools give 0 to all DNBs outside cells. Those spread
# further than this many times the widest cell.
_BACKGROUND_SPREAD = 2


def is_gem(name: str) -> bool:
    if name.lower().removesuffix(".gz").endswith(".gem"):
        return True
    with open_bytes(name) as file:
        return bool(_HEADER.search(file.read(4096)))


def read(name: str, settings: Settings) -> Source:
    text = LongText(name, ["geneID", "x", "y"])
    facts = dict(line.lstrip("#").partition("=")[::2] for line in text.above)
    with reading(name):
        offset = np.array([float(facts.get(f"Offset{axis}", 0)) for axis in "XY"])
    serial = facts.get("Stereo-seqChip") or facts.get("StereoChip", "")
    chip, genes = Chip(name, offset, stereo_bins.pitch_of(name, serial.strip())), _Codes()
    cell = next((column for column in _CELL if column in text.columns), None)
    if cell and settings.bin_size in (None, "cells"):
        return _read_cells(chip, text, cell, settings)
    stored = int(facts["BinSize"]) if facts.get("BinSize", "").isdigit() and not cell else 1
    size, stored = stereo_bins.bin_size(name, [max(stored, 1)], settings)
    blocks = (spots for spots, _ in _blocks(text, genes, []))
    spool, corners = stereo_bins.sum_bins(name, blocks, size, stored)
    return stereo_bins.bins_source(chip, spool, corners, size, genes.table(), settings)


class _Codes:
    """Numbers the rows of some columns of text by their first column, as they first appear."""

    def __init__(self) -> None:
        self._codes: dict[str, int] = {}
        self._rows: list[tuple[str, ...]] = []

    def of(self, texts: pa.Table) -> Ints:
        encoded = texts[0].combine_chunks().dictionary_encode()
        own = encoded.indices.to_numpy()
        # Arrow numbers the values as they first appear too.
        firsts = np.flatnonzero(np.diff(np.maximum.accumulate(own), prepend=-1))
        rows = list(zip(*texts.take(firsts).to_pydict().values(), strict=True))
        for row in rows:
            if self._codes.setdefault(row[0], len(self._rows)) == len(self._rows):
                self._rows.append(row)
        return np.array([self._codes[row[0]] for row in rows], np.int64)[own]

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self._rows).rename(columns={0: "id", 1: "name"})


def _blocks(text: LongText, genes: _Codes, more: list[str]) -> Iterator[tuple[Spots, pa.Table]]:
    count = next((column for column in _COUNT if column in text.columns), None)
    if count is None:
        raise InputError(
            f"{text.name} has no column MIDCount. It has {listing(text.columns)}. "
            "Give the file as SAW wrote it."
        )
    naming = [column for column in ("geneID", "geneName") if column in text.columns]
    place = text.columns.index
    for texts, values in text.blocks(
        [*map(place, naming + more)], [*map(place, ("x", "y", count))]
    ):
        if not (np.abs(values) < 2**30).all():
            raise InputError(
                f"{text.name} has a row with no x, y or {count}. Copy it again, or mend that row."
            )
        codes = genes.of(texts.select(range(len(naming))))
        spots = Spots(np.floor(values[:, :2]).astype(np.int64), codes, values[:, 2])
        yield spots, texts.select(range(len(naming), texts.num_columns))
    # Nothing else in plain text tells how many rows it should have. Gzip has a checksum.
    fs, path = storage.filesystem(storage.absolute(text.name))
    zipped = fs.cat_file(path, start=0, end=2) == b"\x1f\x8b"
    if not zipped and not fs.cat_file(path, start=-4).rstrip(b"\0").endswith((b"\n", b"\r")):
        warn(f"{text.name} stops within a line, so it may be truncated. Compare it with SAW's own.")


def _read_cells(chip: Chip, text: LongText, column: str, settings: Settings) -> Source:
    """A cell lies at the mean of its rows."""
    genes, cells = _Codes(), _Codes()
    sums = np.zeros((0, 4))  # of 1, x, y and x² + y², for each cell

    def entries() -> Iterator[Entries]:
        nonlocal sums
        for spots, ids in _blocks(text, genes, [column]):
            codes, places = cells.of(ids), spots.places.astype(np.float64)
            size = max(len(sums), int(codes.max()) + 1)
            terms = (None, *places.T, np.sum(places**2, axis=1))
            sums = np.pad(sums, ((0, size - len(sums)), (0, 0)))
            sums += np.column_stack([np.bincount(codes, term, size) for term in terms])
            yield Entries(codes, spots.genes, spots.counts)

    spool = Spool(entries())
    if not len(sums):
        raise no_rows(text.name)
    names, centres = pd.Index(cells.table()["id"].to_numpy()), sums[:, 1:3] / sums[:, :1]
    counts = stereo_bins.named(text.name, spool, spool.cells, names, genes.table())
    source = chip.source("cells", counts, centres, pd.DataFrame({column: names}), settings)
    outside = _outside(names, sums[:, 3] / sums[:, 0] - np.sum(centres**2, axis=1))
    if outside.any():
        note(f"{text.name}: leaving out the reads in no cell ({column} {listing(names[outside])}).")
    return replace(source, left_out=np.flatnonzero(outside))


def _outside(names: pd.Index, variances: Floats) -> Bools:
    zero, none = names.isin(["0", "0.0"]), names.isin(_NO_CELL)
    widest = variances[~zero & ~none].max(initial=1)
    return none | (zero & (variances > _BACKGROUND_SPREAD**2 * widest))
