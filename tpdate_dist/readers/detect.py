"""Telling what kind of container each input is, and handing it to its reader."""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from anndata import AnnData

from tpdate_dist.interface.errors import InputError, Option, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import counted, listing, note
from tpdate_dist.readers import folders
from tpdate_dist.readers.anndata_files import from_memory, from_store
from tpdate_dist.readers.controls import without_background, without_controls
from tpdate_dist.readers.platforms import gef, gem, spatialdata
from tpdate_dist.readers.source import Source
from tpdate_dist.readers.stores import GROUP_MARKERS, open_store, reading
from tpdate_dist.readers.text.read import find_coordinates, from_text
from tpdate_dist.store import storage

_STORE_SIGNATURES = (b"\x89HDF", b"PK\x03\x04")
_STORE_ENDINGS = (".h5ad", ".h5", ".zarr", ".zip", ".gef")


def open_sources(data: Any, settings: Settings) -> list[Source]:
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
            name, own = os.fspath(item), next(coordinates, None) if kind == "text" else None
            with reading(name):
                if kind == "table":
                    source = replace(spatialdata.read_table(item, settings), name=name)
                else:
                    source = replace(_open(name, kind, own, settings), name=name)
        as_it_is = settings.features == "X" and source.unit is None
        sources.append(without_background(source if as_it_is else without_controls(source)))
    _check_choices(sources, settings)
    return sources


def _unfolded(item: Any, settings: Settings, given: int) -> list[tuple[Any, str]]:
    """The item with its kind, each file of a folder of h5ad files, or each table of a store."""
    kind = _kind(item)
    if kind == "store":
        name, timed = os.fspath(item), len(settings.times) > given
        if tables := {t.key: t for t in spatialdata.tables_as_inputs(name, settings, timed=timed)}:
            keys = folders.in_order(name, [*tables], "table", timed) if len(tables) > 1 else tables
            return [(tables[key], "table") for key in keys]
    if kind == "folder" and (files := folders.h5ad_files(os.fspath(item), bool(settings.times))):
        return [(file, _kind(file)) for file in files]
    return [(item, kind)]


def _open(name: str, kind: str, coordinates: str | None, settings: Settings) -> Source:
    if kind == "folder":
        return folders.find_sample(name).read(settings)
    if kind == "gem":
        return gem.read(name, settings)
    if kind == "text":
        with suppress(InputError):
            coordinates = coordinates or find_coordinates(name)
        if coordinates or not (sample := folders.sample_of(name)):
            return from_text(name, coordinates, settings)
        return sample.read(settings)
    url = storage.absolute(name)
    with open_store(url) as root:
        held = {key for key in ("obs", "geneExp", "cellBin", "matrix") if key in root}
    if "obs" in held:
        return from_store(url, name, "", settings.layer)
    if held & {"geneExp", "cellBin"}:
        return gef.read(name, settings)
    if held and (sample := folders.sample_of(name)):
        return sample.read(settings)
    return spatialdata.read(name, settings)


def _check_choices(sources: list[Source], settings: Settings) -> None:
    """No option is ignored in silence, and no slice is coarser than another."""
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
    if url.lower().endswith((".h5ad.gz", ".h5.gz", ".gef.gz")):
        raise InputError(f"{name} cannot be read in parts while it is gzipped. Unzip it.")
    return "gem" if gem.is_gem(name) else "text"
