"""Telling what kind of container each input is, and handing it to its reader."""

import os
import posixpath
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from anndata import AnnData

from tpdate_dist.interface.errors import InputError, Option, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import counted, listing, note
from tpdate_dist.readers.anndata_files import from_memory, from_store
from tpdate_dist.readers.controls import without_background, without_controls
from tpdate_dist.readers.files import GROUP_MARKERS, open_store, reading
from tpdate_dist.readers.platforms import imaging, spatialdata, stereo_seq, visium
from tpdate_dist.readers.platforms.folder import Folder, Platform
from tpdate_dist.readers.source import Source
from tpdate_dist.readers.text.read import find_coordinates, from_text
from tpdate_dist.store import storage

_STORE_SIGNATURES = (b"\x89HDF", b"PK\x03\x04")
_STORE_ENDINGS = (".h5ad", ".h5", ".zarr", ".zip", ".gef", ".h5ad.gz", ".h5.gz", ".gef.gz")
# The first that recognises a folder reads it.
PLATFORMS = (
    visium.VISIUM_HD,
    imaging.XENIUM,
    imaging.MERSCOPE,
    imaging.COSMX,
    visium.VISIUM,
    stereo_seq.STEREO_SEQ,
)
# AtoMx exports flatFiles/<slide>/, and no platform puts its files deeper than that.
_DEPTH = 2


def open_sources(data: Any, settings: Settings) -> list[Source]:
    """Open `data`, which is an AnnData, a path or a URL, or a list of those."""
    several = isinstance(data, Iterable) and not isinstance(data, AnnData | str | Mapping)
    given = list(data) if several and not hasattr(data, "shape") else [data]
    if not given:
        raise InputError("There is no input. Give an AnnData or a path, or a list of them.")
    items = [own for item in given for own in _unfolded(item, settings, len(given))]
    tables = sum(kind == "text" for _, kind in items)
    if settings.coordinates and len(settings.coordinates) != tables:
        raise InputError(
            f"{Option('coordinates')} names {counted(len(settings.coordinates), 'file')} for "
            f"{counted(tables, 'table')} of counts. Give one for each, in order."
        )
    for path in settings.coordinates:
        if _kind(path) != "text":
            raise InputError(
                f"{path} is not text. Give {Option('coordinates')} as CSV or TSV files."
            )
    coordinates = iter(settings.coordinates)
    sources = []
    for number, (item, kind) in enumerate(items, start=1):
        if kind == "memory":
            name = f"AnnData {number}" if items[1:] else "the AnnData"
            source = from_memory(item, name, settings.layer)
        else:
            own = next(coordinates, None) if kind == "text" else None
            with reading(name := os.fspath(item)):
                source = replace(_open(name, kind, own, settings), name=name)
        as_it_is = settings.features == "X" and source.unit is None
        sources.append(without_background(source if as_it_is else without_controls(source)))
    _check_choices(sources, settings)
    return sources


def _unfolded(item: Any, settings: Settings, given: int) -> list[tuple[Any, str]]:
    """The inputs in `item`, with their kinds. A folder or a store may hold several."""
    kind = _kind(item)
    if kind == "store":
        name, timed = os.fspath(item), len(settings.times) > given
        if tables := spatialdata.tables_as_inputs(name, settings, timed=timed):
            tables = _in_order(name, tables, "table", timed) if tables[1:] else tables
            return [(table, "table") for table in tables]
    if kind == "folder":
        folder = Folder(name := os.fspath(item))
        files = [file for file in folder.matches(".h5ad") if not file.endswith(".gz")]
        if files and not any(folder.matches(*platform.counts) for platform in PLATFORMS):
            files = _in_order(name, files, "file", bool(settings.times))
            return [(file, _kind(file)) for file in files]
    return [(item, kind)]


def _open(name: str, kind: str, coordinates: str | None, settings: Settings) -> Source:
    if kind == "folder":
        return _read_folder(name, settings)
    if kind == "table":
        return spatialdata.read_table(name, settings)
    if kind == "gem":
        return stereo_seq.read_gem(name, settings)
    if kind == "text":
        with suppress(InputError):
            coordinates = coordinates or find_coordinates(name)
        sample = None if coordinates else _read_sample_of(name, settings)
        return sample or from_text(name, coordinates, settings)
    with open_store(name) as root:
        held = {key for key in ("obs", "geneExp", "cellBin", "matrix") if key in root}
    if "obs" in held:
        return from_store(name, "", settings.layer)
    if held & {"geneExp", "cellBin"}:
        return stereo_seq.read_gef(name, settings)
    sample = _read_sample_of(name, settings) if held else None
    return sample or spatialdata.read(name, settings)


def _check_choices(sources: list[Source], settings: Settings) -> None:
    """Tell the user of options that had no effect, and of inputs with bins of different sizes."""
    binned = [source for source in sources if source.bin_size]
    for source in binned:
        if settings.bin_size not in (None, source.bin_size):
            raise InputError(
                f"{source.name} holds bins of {source.bin_size}, and {Option('bin_size')} is "
                f"{settings.bin_size!r}. Give the whole output folder, or drop "
                f"{Option('bin_size')}."
            )
    if len({source.bin_size for source in binned}) > 1:
        warn(
            f"The inputs are read as {listing(dict.fromkeys(s.format for s in binned))}, whose "
            f"counts do not compare. Choose one size with {Option('bin_size')}."
        )
    if not binned and settings.bin_size not in (None, "cells"):
        warn(f"No input has bins to choose from, so {Option('bin_size')} changes nothing.")
    if settings.coordinate_system and all(s.format != "SpatialData" for s in sources):
        warn(f"No input is a SpatialData store, so {Option('coordinate_system')} changes nothing.")
    if units := dict.fromkeys(f"{s.unit.name} ({s.format})" for s in sources if s.unit):
        note(f"Positions are read in {' and '.join(units)}.")


def _kind(item: Any) -> str:
    """One of "memory", "store" (HDF5 or zarr), "folder", "gem" and "text", by content or ending."""
    if isinstance(item, AnnData):
        return "memory"
    if not isinstance(item, str | os.PathLike):
        raise InputError(
            f"An input is of type {type(item).__name__}. Give an AnnData or a path, or a list."
        )
    name = os.fspath(item)
    url = storage.absolute(name)
    try:
        fs, path = storage.filesystem(url)
        exists = fs.exists(path)
    except Exception as error:  # each fsspec backend has errors of its own
        raise InputError(
            f"{name} cannot be reached ({error}). Check the URL and the credentials; "
            "s3:// needs the package's s3 extra."
        ) from error
    if not exists:
        raise InputError(f"{name} does not exist. Check the path.")
    with reading(name):
        if fs.isdir(path):
            marked = any(fs.exists(storage.join(path, marker)) for marker in GROUP_MARKERS)
            return "store" if marked or url.lower().endswith(".zarr") else "folder"
        signed = fs.cat_file(path, start=0, end=4) in _STORE_SIGNATURES
    if signed or url.lower().endswith(_STORE_ENDINGS):
        return "store"
    return "gem" if stereo_seq.is_gem(name) else "text"


def _read_folder(name: str, settings: Settings) -> Source:
    """Read the one sample in the folder, or a little below it."""
    top = Folder(name)
    level = [top.inside("outs") if top.entries.get("outs") else top]
    for _ in range(_DEPTH + 1):
        found = [(platform, own) for own in level if (platform := _platform(own))]
        if found[1:]:
            raise InputError(
                f"{name} holds {len(found):,} samples: {listing((f.name for _, f in found), 8)}. "
                "Give each as an input of its own."
            )
        if found:
            platform, folder = found[0]
            return platform.read(folder, settings)
        level = [below for own in level for below in own.subfolders()]
    raise top.lacks(
        "counts that are known",
        "Give the output folder of Space Ranger (with filtered_feature_bc_matrix.h5), Xenium, "
        "MERSCOPE, CosMx or SAW, a zarr store, or a folder of h5ad files.",
    )


def _read_sample_of(name: str, settings: Settings) -> Source | None:
    """Read the sample, if `name` is a platform's file of counts. Samples may share a folder."""
    parent, file = posixpath.split(name)
    file = file.removesuffix(".gz")
    for ending in (*(e for p in PLATFORMS for e in p.counts), "matrix.mtx"):
        if file.endswith(ending) and ending.endswith((".h5", ".csv", ".mtx", ".xenium")):
            folder = Folder(parent or ".")
            if folder.matches(ending)[1:]:
                folder = Folder(folder.name, file.removesuffix(ending))
            platform = next((p for p in PLATFORMS if ending in p.counts), None) or _platform(folder)
            return platform.read(folder, settings) if platform else None
    return None


def _in_order(name: str, paths: list[str], noun: str, timed: bool) -> list[str]:
    """The inputs that `name` holds, by the numbers in their names. The user is told the order."""
    ordered = sorted(paths, key=_by_numbers)
    names = listing(map(posixpath.basename, ordered))
    text = f"{name} is read as {counted(len(paths), noun)}, in the order {names}."
    if timed and ordered != sorted(paths):
        warn(f"{text} {Option('times')} follows that order, which is not the alphabet's.")
    else:
        note(text)
    return ordered


def _platform(folder: Folder) -> Platform | None:
    certain = (platform for platform in PLATFORMS if folder.matches(*platform.counts))
    likely = (platform for platform in PLATFORMS if folder.matches(*platform.companions))
    return next(certain, None) or next(likely, None)


def _by_numbers(name: str) -> list[str | float]:
    """A key to sort by, under which E9.5 comes before E10.5."""
    parts = re.split(r"(\d+(?:\.\d+)?)", name)
    return [float(part) if n % 2 else part for n, part in enumerate(parts)]
