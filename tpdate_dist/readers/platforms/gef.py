"""Stereo-seq's GEF: HDF5 with square bins gene by gene in geneExp, or cells in cellBin."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.interface.settings import Settings
from tpdate_dist.numerics.arrays import Ints
from tpdate_dist.readers.platforms import stereo_bins
from tpdate_dist.readers.platforms.spool import RUN_ENTRIES, Entries, Spool
from tpdate_dist.readers.platforms.stereo_bins import Chip, Spots
from tpdate_dist.readers.source import Source
from tpdate_dist.readers.stores import open_store, reading
from tpdate_dist.store import storage


def read(name: str, settings: Settings) -> Source:
    with reading(name), open_store(storage.absolute(name)) as root:
        if "cellBin" in root and (settings.bin_size in (None, "cells")):
            return _read_cells(name, root, settings)
        if "cellBin" in root and "geneExp" not in root:
            raise InputError(
                f"{name} holds cells and no square bins. Give the tissue.gef, or drop "
                f"{Option('bin_size')}."
            )
        return _read_bins(name, root["geneExp"], settings)


def _read_bins(name: str, levels: Any, settings: Settings) -> Source:
    sizes = [int(key.removeprefix("bin")) for key in levels]
    size, stored = stereo_bins.bin_size(name, sizes, settings)
    genes, spots = levels[f"bin{stored}/gene"][:], levels[f"bin{stored}/expression"]
    blocks = (
        Spots(np.column_stack([part["x"], part["y"]]).astype(np.int64), owners, part["count"])
        for part, owners in _parts(spots, genes["offset"], genes["count"])
    )
    spool, corners = stereo_bins.sum_bins(name, blocks, size, stored)
    finest = levels[f"bin{min(sizes)}/expression"].attrs
    least, most = (np.array([_number(finest, end + a) for a in "XY"]) for end in ("min", "max"))
    # Most versions count places from (minX, minY). Some have added it, so that it would not fit.
    from_least = np.any(corners + size <= least) or np.all(corners + least <= most)
    chip = Chip(name, least * from_least, _pitch(name, finest))
    return stereo_bins.bins_source(chip, spool, corners, size, _genes(genes), settings)


def _read_cells(name: str, root: Any, settings: Settings) -> Source:
    group = root["cellBin"]
    cells, genes = pd.DataFrame(group["cell"][:]), _genes(group["gene"][:])

    def entries() -> Iterator[Entries]:
        for part, owners in _parts(group["cellExp"], cells["offset"], cells["geneCount"]):
            if part["geneID"].max() >= len(genes):
                raise ValueError(f"cellExp counts more genes than the {len(genes):,} it names")
            yield Entries(owners, part["geneID"].astype(np.int64), part["count"])

    rows = np.arange(len(cells))
    names = pd.Index(np.asarray(cells.get("id", rows)).astype(str), dtype=object)
    counts = stereo_bins.named(name, Spool(entries()), rows, names, genes)
    offset = np.array([_number(root.attrs, key) for key in ("offsetX", "offsetY")])
    chip, places = (
        Chip(name, offset, _pitch(name, root.attrs)),
        cells[["x", "y"]].to_numpy(np.float64),
    )
    return chip.source("cells", counts, places, cells.drop(columns="offset"), settings)


def _parts(records: Any, offsets: Any, lengths: Any) -> Iterator[tuple[Any, Ints]]:
    """Blocks of `records`, with the number of the gene or cell whose stretch each lies in."""
    lengths = np.asarray(lengths, np.int64)
    owners = np.flatnonzero(lengths)
    owners = owners[np.argsort(np.asarray(offsets)[owners])]
    bounds = np.concatenate([[0], lengths[owners].cumsum()])
    if bounds[-1] != len(records) or np.any(bounds[:-1] != np.asarray(offsets)[owners]):
        raise ValueError(f"its index does not cover the {len(records):,} rows of {records.name}")
    for start in range(0, len(records), RUN_ENTRIES):
        part = records[start : start + RUN_ENTRIES]
        yield part, np.repeat(owners, np.diff(np.clip(bounds, start, start + len(part))))


def _genes(records: Any) -> pd.DataFrame:
    """Before version 4 a gene has only a name."""
    fields = [key for key in ("geneID", "geneName", "gene") if key in records.dtype.names]
    texts = [[text.decode() for text in records[key].tolist()] for key in fields]
    return pd.DataFrame(dict(zip(("id", "name"), texts, strict=False)))


def _number(attributes: Any, key: str) -> float:
    return float(np.ravel(attributes.get(key, 0))[0])


def _pitch(name: str, attributes: Any) -> float:
    """`resolution` is in nanometres, and 0 if the chip was not known."""
    return _number(attributes, "resolution") / 1000 or stereo_bins.pitch_of(name)
