"""Stereo-seq's counts, which are given for each DNA nanoball (DNB), summed into square bins."""

import posixpath
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.interface.settings import Settings
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.readers.platforms.cell_tables import Counts
from tpdate_dist.readers.platforms.long_text import no_rows
from tpdate_dist.readers.platforms.spool import Entries, Spool, SpooledMatrix
from tpdate_dist.readers.source import MICROMETRE, Source, gene_columns

# DNBs along a bin's side. At 25 µm it is the size of the published embryo atlases.
DEFAULT_BIN = 50
# Micrometres from one DNB to the next, where a file does not say.
PITCH = 0.5
# Early chips have other pitches, which the vendor's tools tell by how the serial number begins.
_EARLY_CHIPS = {
    0.6: "FP1",
    0.7: "DP40|E1|G1",
    0.715: "DP84|F3|K2|S2|V3|[UWX]|V(?!1)",
    0.8: "F1|V1",
    0.85: "DP8(?!4)",
    0.9: "CL1|N1|S1",
}
# A bin's two numbers, each from -_HALF to _HALF, make one key.
_HALF = 1 << 30


class Spots(NamedTuple):
    """Counts, each with its gene's column and its place (x, y)."""

    places: Ints
    genes: Ints
    counts: Any


@dataclass(frozen=True)
class Chip:
    """A file's places count DNBs from `offset`, and those lie `pitch` micrometres apart."""

    file: str
    offset: Floats
    pitch: float

    def source(
        self, size: int | str, counts: Counts, places: Floats, obs: pd.DataFrame, settings: Settings
    ) -> Source:
        places = places + self.offset
        obs = obs.assign(x=places[:, 0], y=places[:, 1])
        form = "Stereo-seq, cells" if size == "cells" else f"Stereo-seq, bin {size}"
        source = counts.source(form, obs, places * self.pitch, MICROMETRE, self.file, settings)
        return replace(source, bin_size=size, lists_only_seen=True)


def pitch_of(file: str, serial: str = "") -> float:
    """By the chip's serial number, with which the vendor also begins a file's name."""
    # A name must look more like a serial number: S120240101.gem is a sample and its date.
    name, rest = (serial, r"\d{4}") if serial else (posixpath.basename(file), r"\d{7,}[TB][LR]")
    found = (size for size, start in _EARLY_CHIPS.items() if re.match(f"(?:{start}){rest}", name))
    return next(found, PITCH)


def bin_size(file: str, stored: list[int], settings: Settings) -> tuple[int, int]:
    """The size to read, and the largest of the `stored` sizes that it can be summed from."""
    if settings.bin_size == "cells":
        raise InputError(
            f"{file} holds square bins and no cells. Give the cellbin file, or "
            f"{Option('bin_size')} a number."
        )
    fits = any(DEFAULT_BIN % size == 0 for size in stored)
    wanted = int(settings.bin_size or (DEFAULT_BIN if fits else min(stored)))
    if not (divisors := [size for size in stored if wanted % size == 0]):
        raise InputError(
            f"{file} holds bins of {', '.join(map(str, sorted(stored)))}, which do not add up to "
            f"{wanted}. Give {Option('bin_size')} a multiple of one."
        )
    return wanted, max(divisors)


def sum_bins(file: str, blocks: Iterable[Spots], size: int, stored: int) -> tuple[Spool, Ints]:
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


def bins_source(
    chip: Chip, spool: Spool, corners: Ints, size: int, genes: pd.DataFrame, settings: Settings
) -> Source:
    """Each bin is named by its corner, as SAW does, and lies at its centre."""
    names = pd.Index([f"{x}_{y}" for x, y in (corners + chip.offset).astype(int).tolist()])
    counts = named(chip.file, spool, spool.cells, names, genes)
    centres = corners + (size - 1) / 2
    return chip.source(size, counts, centres, pd.DataFrame(index=names), settings)


def named(file: str, spool: Spool, cells: Ints, names: pd.Index, genes: pd.DataFrame) -> Counts:
    """`genes` has each column's `id`, and in newer files its `name`.

    They are put in order of name, as a file's own order tells nothing.
    """
    genes = genes.reset_index(drop=True)
    symbols = genes["name"].mask(genes["name"] == "", genes["id"]) if "name" in genes else None
    labels = genes["id"] if symbols is None else symbols
    order = np.lexsort((genes["id"].to_numpy(str), labels.to_numpy(str)))
    columns = pd.Series(order, gene_columns(labels.iloc[order]).index)
    var = None if symbols is None else pd.DataFrame({"gene_ids": genes["id"]})
    return Counts(file, SpooledMatrix(spool, cells, len(genes)), names, columns, var)
