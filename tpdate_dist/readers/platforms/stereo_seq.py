"""Stereo-seq, which counts each gene at each DNA nanoball (DNB) of a chip.

Its workflow, SAW, writes the counts as GEF, which is HDF5, and as GEM, which is text. Both hold
either single DNBs or bins, which are summed here into larger square bins, or else cells.
"""

import posixpath
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from tpdate_dist.interface.errors import InputError, Option, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import counted, listing, note
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.readers.files import GZIP, open_bytes, open_store, reading
from tpdate_dist.readers.platforms.cell_tables import Counts
from tpdate_dist.readers.platforms.folder import Folder, Platform
from tpdate_dist.readers.platforms.long_text import LongText, no_rows
from tpdate_dist.readers.platforms.spool import RUN_ENTRIES, Entries, Spool, SpooledMatrix
from tpdate_dist.readers.source import MICROMETRE, Source, gene_columns
from tpdate_dist.store import storage

# The folders that hold the counts, in SAW 8 and in the versions before it.
_STEPS = ("feature_expression", "04.tissuecut", "041.cellcut", "02.count")
# The files to read, in order of preference. The adjusted cells reach beyond their nuclei.
_CELLS = ("adjusted.cellbin.gef", "cellbin.gef", "adjusted.cellbin.gem", "cellbin.gem")
_TISSUE = ("tissue.gef", "tissuecut.gef", "tissue.gem")
# The DNBs along a bin's side. This gives 25 µm, as in the published atlases of embryos.
_DEFAULT_BIN = 50
# Micrometres from one DNB to the next, where a file does not say.
_PITCH = 0.5
# Early chips have other pitches, which the vendor's tools tell by how the serial number begins.
_EARLY_CHIPS = {
    0.6: "FP1",
    0.7: "DP40|E1|G1",
    0.715: "DP84|F3|K2|S2|V3|[UWX]|V(?!1)",
    0.8: "F1|V1",
    0.85: "DP8(?!4)",
    0.9: "CL1|N1|S1",
}
# A bin's column and row, each between -_HALF and _HALF, are packed into one 64-bit key.
_HALF = 1 << 30
# The headings that a GEM may give to the counts and to the cells.
_COUNT = ("MIDCount", "MIDCounts", "UMICount", "UMICounts")
_CELL = ("CellID", "cellID", "cell_id", "cell", "label")
_NO_CELL = ["", "-1", "NA", "nan", "NaN"]
# SAW numbers its cells from 0, but other tools give 0 to all the DNBs outside cells. "Cell 0" is
# such a background if it spreads over this many times as far as the widest other cell.
_BACKGROUND_SPREAD = 2
# What spreadsheets call a row that adds up the others, in lower case.
_TOTALS = ["total", "totals", "grand total", "sum"]


class _Spots(NamedTuple):
    """Counts, each with its place (x, y) and its gene's column."""

    places: Ints
    genes: Ints
    counts: Any


class _Chip(NamedTuple):
    """The places in `file` count DNBs from `offset`. Those lie `pitch` micrometres apart."""

    file: str
    offset: Floats
    pitch: float


def _read_folder(folder: Folder, settings: Settings) -> Source:
    places = [folder, *(folder.inside(step) for step in _STEPS if step in folder.entries)]
    order = (*_CELLS, *_TISSUE) if settings.bin_size == "cells" else (*_TISSUE, *_CELLS)
    for ending in (*order, "raw.gef", ".gef", ".gem"):
        files = [file for place in places for file in place.matches(ending)]
        # A chip with antibodies has each file a second time, for the proteins.
        files = [file for file in files if ".protein." not in posixpath.basename(file)]
        if files:
            break
    else:
        raise places[-1].lacks("tissue.gef", "Copy it there, or a cellbin.gef or a GEM file.")
    if files[1:]:
        raise InputError(
            f"{folder.name} holds {listing(map(posixpath.basename, files))}. "
            "Name each slice's file as an input."
        )
    if ending == "raw.gef":
        warn(
            f"{folder.name} has no tissue.gef, so {files[0]} is read, which also has the chip "
            "around the tissue. Copy the tissue.gef there."
        )
    else:
        note(
            f"{folder.name}: reading {files[0]}. {Option('bin_size')} takes a number of DNBs, or "
            "cells."
        )
    return (read_gef if ending.endswith(".gef") else read_gem)(files[0], settings)


STEREO_SEQ = Platform(_read_folder, (*_STEPS, ".gef", ".gem"))


def read_gef(name: str, settings: Settings) -> Source:
    with reading(name), open_store(name) as root:
        if "cellBin" in root and settings.bin_size in (None, "cells"):
            return _gef_cells(name, root, settings)
        if "cellBin" in root and "geneExp" not in root:
            raise InputError(
                f"{name} holds cells and no square bins. Give the tissue.gef, or drop "
                f"{Option('bin_size')}."
            )
        return _gef_bins(name, root["geneExp"], settings)


def _gef_bins(name: str, levels: Any, settings: Settings) -> Source:
    """`levels` has a group for each size of bin, with the counts listed gene by gene."""
    sizes = [int(key.removeprefix("bin")) for key in levels]
    size, stored = _bin_size(name, sizes, settings)
    genes, spots = levels[f"bin{stored}/gene"][:], levels[f"bin{stored}/expression"]
    blocks = (
        _Spots(np.column_stack([part["x"], part["y"]]).astype(np.int64), owners, part["count"])
        for part, owners in _gef_blocks(spots, genes["offset"], genes["count"])
    )
    spool, corners = _sum_bins(name, blocks, size, stored)
    finest = levels[f"bin{min(sizes)}/expression"].attrs
    least, most = (np.array([_number(finest, end + a) for a in "XY"]) for end in ("min", "max"))
    # Most versions count places from (minX, minY). Others have added that already, which shows in
    # that adding it again would take the places beyond (maxX, maxY).
    from_least = np.any(corners + size <= least) or np.all(corners + least <= most)
    chip = _Chip(name, least * from_least, _gef_pitch(name, finest))
    return _bins_source(chip, spool, _gef_genes(genes), corners, size, settings)


def _gef_cells(name: str, root: Any, settings: Settings) -> Source:
    group = root["cellBin"]
    cells, genes = pd.DataFrame(group["cell"][:]), _gef_genes(group["gene"][:])

    def entries() -> Iterator[Entries]:
        for part, owners in _gef_blocks(group["cellExp"], cells["offset"], cells["geneCount"]):
            if part["geneID"].max() >= len(genes):
                raise ValueError(f"cellExp counts more genes than the {len(genes):,} it names")
            yield Entries(owners, part["geneID"].astype(np.int64), part["count"])

    rows = np.arange(len(cells))
    names = pd.Index(np.asarray(cells.get("id", rows)).astype(str), dtype=object)
    matrix = SpooledMatrix(Spool(entries()), rows, len(genes))
    offset = np.array([_number(root.attrs, key) for key in ("offsetX", "offsetY")])
    chip = _Chip(name, offset, _gef_pitch(name, root.attrs))
    obs, places = cells.drop(columns="offset").set_axis(names), cells[["x", "y"]].to_numpy(float)
    return _source(chip, matrix, genes, obs, places, "cells", settings)


def _gef_blocks(records: Any, offsets: Any, lengths: Any) -> Iterator[tuple[Any, Ints]]:
    """Blocks of `records`, with each record's owner: the gene or cell whose range it lies in."""
    lengths = np.asarray(lengths, np.int64)
    owners = np.flatnonzero(lengths)
    owners = owners[np.argsort(np.asarray(offsets)[owners])]
    bounds = np.concatenate([[0], lengths[owners].cumsum()])
    if bounds[-1] != len(records) or np.any(bounds[:-1] != np.asarray(offsets)[owners]):
        raise ValueError(f"its index does not cover the {len(records):,} rows of {records.name}")
    for start in range(0, len(records), RUN_ENTRIES):
        part = records[start : start + RUN_ENTRIES]
        yield part, np.repeat(owners, np.diff(np.clip(bounds, start, start + len(part))))


def _gef_genes(records: Any) -> pd.DataFrame:
    """Each gene's `id` and `name`. Before version 4 it has only a name, which serves as its id."""
    fields = [key for key in ("geneID", "geneName", "gene") if key in records.dtype.names]
    texts = [[text.decode() for text in records[key].tolist()] for key in fields]
    return pd.DataFrame(dict(zip(("id", "name"), texts, strict=False)))


def _number(attributes: Any, key: str) -> float:
    return float(np.ravel(attributes.get(key, 0))[0])


def _gef_pitch(name: str, attributes: Any) -> float:
    """`resolution` is in nanometres, and 0 if the chip was not known."""
    return _number(attributes, "resolution") / 1000 or _pitch(name)


def is_gem(name: str) -> bool:
    if name.lower().removesuffix(".gz").endswith(".gem"):
        return True
    with open_bytes(name) as file:
        lines = file.read(4096).decode("ascii", "replace").splitlines()
    rows = (set(re.split(r"\W+", line)) for line in lines)
    return any("geneID" in words and not words.isdisjoint(_COUNT) for words in rows)


def read_gem(name: str, settings: Settings) -> Source:
    text = LongText(name, ["geneID", "x", "y"])
    facts = dict(line.lstrip("#").partition("=")[::2] for line in text.above)
    with reading(name):
        offset = np.array([float(facts.get(f"Offset{axis}", 0)) for axis in "XY"])
    serial = facts.get("Stereo-seqChip") or facts.get("StereoChip", "")
    chip, genes = _Chip(name, offset, _pitch(name, serial.strip())), _Codes()
    cell = next((column for column in _CELL if column in text.columns), None)
    if cell and settings.bin_size in (None, "cells"):
        return _gem_cells(chip, text, cell, settings)
    stored = int(facts["BinSize"]) if facts.get("BinSize", "").isdigit() and not cell else 1
    size, stored = _bin_size(name, [max(stored, 1)], settings)
    blocks = (spots for spots, _ in _gem_blocks(text, genes, []))
    spool, corners = _sum_bins(name, blocks, size, stored)
    return _bins_source(chip, spool, genes.table(), corners, size, settings)


class _Codes:
    """Gives each distinct gene or cell a number, in order of appearance, block after block."""

    def __init__(self) -> None:
        self._codes: dict[str, int] = {}
        self._rows: list[tuple[str, ...]] = []

    def of(self, texts: pa.Table) -> Ints:
        """The number for each row, by its first column. Any second column holds a name."""
        encoded = texts[0].combine_chunks().dictionary_encode()
        own = encoded.indices.to_numpy()
        # Arrow too numbers in order of appearance, so each new maximum marks a first row.
        firsts = np.flatnonzero(np.diff(np.maximum.accumulate(own), prepend=-1))
        rows = list(zip(*texts.take(firsts).to_pydict().values(), strict=True))
        for row in rows:
            if self._codes.setdefault(row[0], len(self._rows)) == len(self._rows):
                self._rows.append(row)
        return np.array([self._codes[row[0]] for row in rows], np.int64)[own]

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self._rows).rename(columns={0: "id", 1: "name"})


def _gem_blocks(
    text: LongText, genes: _Codes, more: list[str]
) -> Iterator[tuple[_Spots, pa.Table]]:
    """Each block's counts, with its `more` columns as text."""
    count = next((column for column in _COUNT if column in text.columns), None)
    if count is None:
        raise InputError(
            f"{text.name} has no column MIDCount. It has {listing(text.columns)}. "
            "Give the file as SAW wrote it."
        )
    naming = [column for column in ("geneID", "geneName") if column in text.columns]
    wanted = [list(map(text.columns.index, own)) for own in (naming + more, ("x", "y", count))]
    fractional, furthest = False, 0.0
    for texts, values in text.blocks(*wanted):
        totals = compute.is_in(compute.ascii_lower(texts[0]), pa.array(_TOTALS)).to_numpy()
        if totals.any():
            note(f"{text.name}: leaving out {counted(int(totals.sum()), 'row')} of totals.")
            texts, values = texts.filter(~totals), values[~totals]
        if not len(values):
            continue
        if not (np.abs(values) < _HALF).all():
            raise InputError(
                f"{text.name} has a row with no x, y or {count}. Copy it again, or mend that row."
            )
        codes = genes.of(texts.select(range(len(naming))))
        places = np.floor(values[:, :2]).astype(np.int64)
        fractional |= bool(np.any(places != values[:, :2]))
        furthest = max(furthest, places.max())
        yield _Spots(places, codes, values[:, 2]), texts.select(range(len(naming), len(wanted[0])))
    if fractional and furthest < 1000:
        warn(
            f"{text.name} has fractions in x or y, and no value above 1,000. If its points "
            "separate thousands, save it without them."
        )
    # Gzip has a checksum. In plain text, an unfinished last line is the only sign of truncation.
    fs, path = storage.filesystem(storage.absolute(text.name))
    zipped = fs.cat_file(path, start=0, end=2) == GZIP
    if not zipped and not fs.cat_file(path, start=-4).rstrip(b"\0").endswith((b"\n", b"\r")):
        warn(f"{text.name} stops within a line, so it may be truncated. Compare it with SAW's own.")


def _gem_cells(chip: _Chip, text: LongText, column: str, settings: Settings) -> Source:
    """A cell lies at the mean of its rows."""
    genes, cells = _Codes(), _Codes()
    sums = np.zeros((0, 4))  # each cell's sums of 1, x, y and x² + y²

    def entries() -> Iterator[Entries]:
        nonlocal sums
        for spots, ids in _gem_blocks(text, genes, [column]):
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
    table, obs = genes.table(), pd.DataFrame({column: names}, names)
    matrix = SpooledMatrix(spool, spool.cells, len(table))
    source = _source(chip, matrix, table, obs, centres, "cells", settings)
    variances = sums[:, 3] / sums[:, 0] - np.sum(centres**2, axis=1)
    zero, outside = names.isin(["0", "0.0"]), names.isin(_NO_CELL)
    widest = variances[~zero & ~outside].max(initial=1)
    outside |= zero & (variances > _BACKGROUND_SPREAD**2 * widest)
    if outside.any():
        note(f"{text.name}: leaving out the reads in no cell ({column} {listing(names[outside])}).")
    return replace(source, left_out=np.flatnonzero(outside))


def _pitch(file: str, serial: str = "") -> float:
    """The micrometres between DNBs, by the chip's serial number or else by the file's name."""
    # The vendor begins a file's name with the serial number, but S120240101.gem is just a sample
    # and a date. So a name must match more strictly.
    name, rest = (serial, r"\d{4}") if serial else (posixpath.basename(file), r"\d{7,}[TB][LR]")
    found = (size for size, start in _EARLY_CHIPS.items() if re.match(f"(?:{start}){rest}", name))
    return next(found, _PITCH)


def _bin_size(file: str, stored: list[int], settings: Settings) -> tuple[int, int]:
    """The size to read, and the largest of the `stored` sizes that it can be summed from."""
    if settings.bin_size == "cells":
        raise InputError(
            f"{file} holds square bins and no cells. Give the cellbin file, or "
            f"{Option('bin_size')} a number."
        )
    fits = any(_DEFAULT_BIN % size == 0 for size in stored)
    wanted = int(settings.bin_size or (_DEFAULT_BIN if fits else min(stored)))
    if not (divisors := [size for size in stored if wanted % size == 0]):
        raise InputError(
            f"{file} holds bins of {', '.join(map(str, sorted(stored)))}, which do not add up to "
            f"{wanted}. Give {Option('bin_size')} a multiple of one."
        )
    return wanted, max(divisors)


def _sum_bins(file: str, blocks: Iterable[_Spots], size: int, stored: int) -> tuple[Spool, Ints]:
    """The counts of each bin, and its corner (x, y) in DNBs."""

    def entries() -> Iterator[Entries]:
        first, step = None, 1
        for places, genes, counts in blocks:
            if first is None:
                first = places[0]
                # SAW 8 places a stored bin by its corner, and earlier versions by its number.
                step = stored if np.any((places - first) % stored) else 1
            elif step < stored and np.any((places - first) % stored):
                raise InputError(f"{file} is not on a grid of bins of {stored}. Give its bin 1.")
            x, y = (places * step // size + _HALF).T
            yield Entries(x * (2 * _HALF) + y, genes, counts)

    spool = Spool(entries())
    if not len(spool.cells):
        raise no_rows(file)
    return spool, (np.column_stack(np.divmod(spool.cells, 2 * _HALF)) - _HALF) * size


def _bins_source(
    chip: _Chip, spool: Spool, genes: pd.DataFrame, corners: Ints, size: int, settings: Settings
) -> Source:
    """Each bin is named by its corner, as SAW does, and lies at its centre."""
    names = [f"{x}_{y}" for x, y in (corners + chip.offset).astype(int).tolist()]
    matrix, obs = SpooledMatrix(spool, spool.cells, len(genes)), pd.DataFrame(index=names)
    return _source(chip, matrix, genes, obs, corners + (size - 1) / 2, size, settings)


def _source(
    chip: _Chip,
    matrix: SpooledMatrix,
    genes: pd.DataFrame,
    obs: pd.DataFrame,
    places: Floats,
    size: int | str,
    settings: Settings,
) -> Source:
    """`genes` has each column's `id`, and in newer files its `name`. `places` are in DNBs.

    The genes are sorted by name, since a file's own order means nothing.
    """
    symbols = genes["name"].mask(genes["name"] == "", genes["id"]) if "name" in genes else None
    labels = genes["id"] if symbols is None else symbols
    order = np.lexsort((genes["id"].to_numpy(str), labels.to_numpy(str)))
    columns = pd.Series(order, gene_columns(labels.iloc[order]).index)
    var = None if symbols is None else pd.DataFrame({"gene_ids": genes["id"]})
    places = places + chip.offset
    obs = obs.assign(x=places[:, 0], y=places[:, 1])
    form = "Stereo-seq, cells" if size == "cells" else f"Stereo-seq, bin {size}"
    counts = Counts(chip.file, matrix, obs.index, columns, var)
    source = counts.source(form, obs, places * chip.pitch, MICROMETRE, chip.file, settings)
    return replace(source, bin_size=size, lists_only_seen=True)
