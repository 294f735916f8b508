"""A SpatialData store: one table, whose rows may lie where its shapes or points do."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import anndata
import numpy as np
import pandas as pd

from tpdate_dist.interface.errors import InputError, Option, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import counted, listing, note
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.readers.anndata_files import from_store
from tpdate_dist.readers.files import GROUP_MARKERS, open_store, reading
from tpdate_dist.readers.platforms.spatialdata_elements import read_centres, transform
from tpdate_dist.readers.source import Source
from tpdate_dist.store import storage

_KEYS = ("region_key", "instance_key")
# An element's transformation into each coordinate system.
Systems = Mapping[str, Mapping[str, Any]]


def tables_as_inputs(name: str, settings: Settings, *, timed: bool) -> list[str]:
    """The paths of the tables that are inputs of their own, or none if the store is one input.

    `name` may itself be the path of a table. Otherwise a store's tables are separate inputs if they
    are `timed`, which means that the user gave a time for each, or if their own times differ.
    """
    if found := re.fullmatch(r"(.+)[/\\](tables[/\\][^/\\]+)/?", name):
        markers = (storage.join(storage.absolute(found[1]), file) for file in GROUP_MARKERS)
        if any(map(storage.exists, markers)):
            return [storage.join(found[1], found[2].replace("\\", "/"))]
    with reading(name), open_store(name) as root:
        keys = list(root["tables"].keys()) if "tables" in root and "obs" not in root else []
    if len(keys) < 2 or settings.table is not None or (settings.times and not timed):
        return []
    tables = [storage.join(name, "tables", key) for key in keys]
    if timed:
        return tables
    with reading(name):
        columns = (from_store(name, f"tables/{k}", None).obs.get(settings.time_key) for k in keys)
        times = [frozenset(() if own is None else map(str, own.unique())) for own in columns]
    # Tables that all have the same times are other views of the same cells, such as sizes of bin.
    return tables if all(times) and (len(set(times)) > 1 or settings.sample_key) else []


def read_table(path: str, settings: Settings) -> Source:
    store, _, table = path.rpartition("/tables/")
    return read(store, replace(settings, table=table))


def read(name: str, settings: Settings) -> Source:
    """The table's own coordinates are kept, unless a coordinate system is asked for."""
    with open_store(name) as root:
        base = _table_key(root, name, settings.table)
        source = from_store(name, base, settings.layer)
        region_key, instance_key = _annotation(root[base])
        annotates = region_key in source.obs and instance_key in source.obs
        regions = source.obs[region_key].astype(str).to_numpy() if annotates else np.empty(0)
        elements = {region: _element(root, region) for region in pd.unique(regions)}
        placed = settings.spatial_key in source.obsm or settings.spatial_key != Settings.spatial_key
        if settings.spatial_columns or (not settings.coordinate_system and placed):
            _remark_on_transformations(source, elements, settings)
            return source
        if not annotates and not settings.coordinate_system:
            return source
        _check_elements(source, elements, settings)
        chosen = _choose(name, {k: _systems(v) for k, v in elements.items()}, settings)
        parts = [
            _place(source, group, source.obs[instance_key][regions == region], chosen[region])
            for region, group in elements.items()
        ]
    if len({part.shape[1] for part in parts}) > 1:
        raise InputError(
            f"{name}: some of {listing(elements)} have a z and some not. Give all one."
        )
    positions = np.empty((len(regions), parts[0].shape[1]))
    for region, part in zip(elements, parts, strict=True):
        positions[regions == region] = part
    systems = listing(dict.fromkeys(step["output"]["name"] for step in chosen.values()), 3)
    note(f"{name}: the cells lie at {listing(elements, 3)}, in the coordinate system {systems}.")
    obsm = {**source.obsm, settings.spatial_key: lambda: positions}
    return replace(source, obsm=obsm, coordinates_file=listing(elements, 3))


def _table_key(root: Any, name: str, table: str | None) -> str:
    folder = "tables" if "tables" in root else "table"
    tables = sorted(root[folder].keys()) if folder in root else []
    if not tables:
        raise InputError(
            f"{name} holds neither an AnnData nor a SpatialData table: it has no obs. "
            "Give an h5ad file, an AnnData zarr store, or a platform's whole output folder."
        )
    if table not in tables and (table is not None or len(tables) > 1):
        problem = f"{len(tables)} tables" if table is None else f"no table {table!r}"
        raise InputError(
            f"{name} has {problem}. Its tables: {listing(tables)}. Name one with "
            f"{Option('table')}. If each is a slice, give {Option('times')} a value for each, "
            f"name their column of times with {Option('time_key')}, or give their paths, such as "
            f"{storage.join(name, folder, tables[0])}."
        )
    return f"{folder}/{table or tables[0]}"


def _annotation(table: Any) -> list[Any]:
    """The obs columns that name each row's element, and its id there."""
    key = "uns/spatialdata_attrs"
    facts = anndata.io.read_elem(table[key]) if key in table else table.attrs
    return [facts.get(name) for name in _KEYS]


def _element(root: Any, region: str) -> Any:
    keys = (f"{kind}/{region}" for kind in ("shapes", "points", "labels"))
    return next((root[key] for key in keys if key in root), None)


def _systems(group: Any) -> Systems:
    facts = group.attrs.get("ome", group.attrs)
    facts = facts["multiscales"][0] if "multiscales" in facts else facts
    steps = facts.get("coordinateTransformations", ())
    return {step["output"]["name"]: step for step in steps if "output" in step}


def _remark_on_transformations(
    source: Source, elements: Mapping[str, Any], settings: Settings
) -> None:
    """A table's own coordinates are usually untransformed. Tell the user where that matters."""
    if settings.spatial_columns or settings.spatial_key != Settings.spatial_key:
        return
    moves = [
        {name: _values(step) for name, step in _systems(group).items() if _values(step)}
        for group in elements.values()
        if group is not None
    ]
    text = f"{source.name}: the cells lie at the table's obsm[{settings.spatial_key!r}], without"
    systems = listing(dict.fromkeys(name for own in moves for name in own), 4)
    remedy = (
        f"{Option('coordinate_system')} applies those of shapes and points, into one of {systems}"
    )
    if any(list(own.values()) != list(moves[0].values()) for own in moves):
        warn(
            f"{text} the transformations of {listing(elements, 3)}, which differ. {remedy}. Or "
            f"name one of {listing(source.obsm)} with {Option('spatial_key')}."
        )
    elif any(moves):
        note(f"{text} any transformation. {remedy}.")


def _values(step: Mapping[str, Any]) -> Any:
    """What a transformation does, whatever its coordinate systems are called."""
    if step["type"] == "sequence":
        return list(filter(None, map(_values, step["transformations"])))
    return step.get(step["type"])


def _check_elements(source: Source, elements: Mapping[str, Any], settings: Settings) -> None:
    remedy = (
        "Let the table annotate shapes or points, or name coordinates among its obsm entries "
        f"({listing(source.obsm)}) with {Option('spatial_key')}"
    ) + (f", without {Option('coordinate_system')}." if settings.coordinate_system else ".")
    if not elements:
        raise InputError(f"The table of {source.name} annotates no element. {remedy}")
    for region, group in elements.items():
        if group is None:
            raise InputError(
                f"{source.name} has no shapes/{region} or points/{region}, which its table "
                "annotates. The store may be incomplete. Copy it again."
            )
        if group.path.split("/")[-2] == "labels":
            raise InputError(f"{source.name}: labels/{region} is an image, and not read. {remedy}")


def _choose(name: str, systems: Mapping[str, Systems], settings: Settings) -> Systems:
    """The transformation to apply to each element, into a system that all share if there is one."""
    shared = set.intersection(*map(set, systems.values()))
    chosen = {}
    for region, own in systems.items():
        # Readers of Visium add a system for each of the smaller images.
        names = [key for key in shared or own if "_downscaled_" not in key]
        usual = "global" if "global" in names else names[0] if len(names) == 1 else None
        wanted = settings.coordinate_system or usual
        if wanted is None or wanted not in own:
            lack = f", and not in {wanted!r}" if wanted else ""
            raise InputError(
                f"{name}: {region!r} lies in the coordinate systems {listing(own)}{lack}. Name "
                f"one with {Option('coordinate_system')}."
            )
        chosen[region] = own[wanted]
    others = sorted(key for key in shared - {"global"} if "_downscaled_" not in key)
    if others and "global" in shared and not settings.coordinate_system:
        note(f"{name} also has {listing(others)}, which {Option('coordinate_system')} chooses.")
    return chosen


def _place(source: Source, group: Any, ids: pd.Series, step: Mapping[str, Any]) -> Floats:
    centres, where = read_centres(source.name, group), storage.join(source.name, group.path)
    # One side often has as text the ids that the other has as numbers.
    known, wanted = centres.index.astype(str), ids.astype(str).to_numpy()
    if not known.is_unique:
        raise InputError(
            f"{where} repeats the ids {listing(known[known.duplicated()].unique(), 3)}, so the "
            "table cannot be joined to it. Give it an index of unique ids."
        )
    rows = known.get_indexer(wanted)
    if len(absent := wanted[rows < 0]):
        raise InputError(
            f"{where} has no place for {counted(len(absent), 'row')} of the table "
            f"({listing(absent, 3)}). It may be incomplete. Copy it again, or remove those rows."
        )
    axes = transform({axis: column.to_numpy()[rows] for axis, column in centres.items()}, step)
    return np.column_stack([axes[axis] for axis in "xyz" if axis in axes])
