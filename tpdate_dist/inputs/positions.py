"""Reading and checking each cell's position, and any further modalities."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tpdate_dist.inputs.source_slice import SourceSlice, by_source, column_orders, finite_rows
from tpdate_dist.interface.errors import InputError, Option, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import counted
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.readers.source import Source

_REMEDY = (
    f"Name the coordinates with {Option('spatial_key')}, or their obs columns with "
    f"{Option('spatial_columns')}."
)
# Where squidpy and spatialdata-io put the positions on the slide.
_WHOLE_SLIDE = ("spatial_fov", "global")
# All cells of a field of view have one shift to the slide, up to this share of the shifts' spread.
_RIGID = 0.01
# A stray cell lies this many times as far from its slice's middle as 99% of the cells.
_STRAY = 10
_LEAST_CELLS_FOR_STRAYS = 20
_MOST_AT_ORIGIN = 10


def read_positions(slices: Sequence[SourceSlice], settings: Settings) -> list[SourceSlice]:
    """The slices with their `positions` and `modalities`, which have the same columns in all."""
    keys = [key for key in settings.modalities or {} if key not in ("features", "spatial")]
    named = list(settings.spatial_columns)
    slot = f"obs[{named}]" if named else f"obsm[{settings.spatial_key!r}]"
    positions, modalities = {}, {key: dict[Source, Floats]() for key in keys}
    for source, own in by_source(slices):
        rows, where = np.concatenate([s.rows for s in own]), source.coordinates_file or slot
        positions[source] = _positions(source, where, settings)
        _check_finite(source, where, positions[source], rows, settings)
        for key, entries in modalities.items():
            entries[source] = source.entry(key, f"Name one of them in {Option('modalities')}.")
            _check_finite(source, f"obsm[{key!r}]", entries[source], rows, settings)
    if len(positions) > 1 and not named:
        positions = _in_one_order(positions, settings.spatial_key)
    if any(array.shape[1] == 2 for array in positions.values()):
        positions = {source: _flattened(array) for source, array in positions.items()}
    _check_widths(slot, positions)
    for key, entries in modalities.items():
        _check_widths(f"obsm[{key!r}]", entries)
        modalities[key] = _in_one_order(entries, key)
    return [
        replace(
            s,
            positions=positions[s.source][s.rows],
            modalities={key: entries[s.source][s.rows] for key, entries in modalities.items()},
        )
        for s in slices
    ]


def keep_usable(s: SourceSlice, settings: Settings) -> SourceSlice:
    """The slice without the cells that `drop_invalid` leaves out, and with its strays pulled in."""
    kept = s.scan.finite & s.placed
    where = f"{s.source.name}: the slice at {s.label}"
    if kept.sum() < 2:
        raise InputError(
            f"{where} has {counted(int(kept.sum()), 'usable cell')}, and a slice needs 2. Leave "
            f"it out, or name the column of slices with {Option('time_key')}."
        )
    at_origin = int((~s.positions[kept].any(axis=1)).sum())
    if max(_MOST_AT_ORIGIN, 0.01 * kept.sum()) < at_origin < kept.sum():
        warn(
            f"{where} has {counted(at_origin, 'cell')} at exactly 0 in every coordinate, as when "
            "positions are missing or a zarr store has lost a chunk. Mend or remove those cells."
        )
    positions = _without_strays(s.positions[kept], where, move=settings.scale == "unit")
    modalities = {key: array[kept] for key, array in s.modalities.items()}
    return replace(s, rows=s.rows[kept], positions=positions, modalities=modalities)


def _without_strays(positions: Floats, where: str, *, move: bool) -> Floats:
    """Warn of cells far outside the tissue, and `move` each straight in to the tissue's edge.

    Left where it is, one such cell would set the scale, the default η and most of the loss.
    """
    middle = np.median(positions, axis=0)
    distances = np.linalg.norm(positions - middle, axis=1)
    usual = np.quantile(distances, 0.99, method="lower")
    strays = distances > _STRAY * usual
    if len(positions) < _LEAST_CELLS_FOR_STRAYS or usual == 0 or not strays.any():
        return positions
    fate = "moved to its edge for the fit" if move else "which may dominate the fit"
    warn(
        f"{where} has {counted(int(strays.sum()), 'cell')} far outside the tissue, {fate}. "
        "Remove such cells if they are debris."
    )
    if move:
        others = positions[~strays]
        inward = middle + (positions[strays] - middle) * (usual / distances[strays, None])
        positions[strays] = np.clip(inward, others.min(axis=0), others.max(axis=0))
    return positions


def _positions(source: Source, slot: str, settings: Settings) -> Floats:
    if settings.spatial_columns:
        columns = [source.column(key, _REMEDY).astype(object) for key in settings.spatial_columns]
        positions = source.numbers(pd.concat(columns, axis=1), slot)
    else:
        positions = source.entry(settings.spatial_key, _REMEDY)
        if settings.spatial_key == Settings.spatial_key and "fov" in source.obs:
            _check_whole_slide(source, positions)
    if positions.shape[1] not in (2, 3):
        raise InputError(
            f"{source.name}: {slot} has {positions.shape[1]} columns, and coordinates have 2 or 3. "
            f"{_REMEDY}"
        )
    return positions.astype(np.float64)


def _check_whole_slide(source: Source, positions: Floats) -> None:
    """Readers of CosMx put each field of view's own pixels into obsm['spatial']."""
    for key in _WHOLE_SLIDE:
        if key in source.obsm and (whole := source.entry(key)).shape == positions.shape:
            # The sign of that is a shift which differs between the fields, but not within one.
            shifts = pd.DataFrame(whole - positions)
            within = shifts.groupby(source.column("fov").to_numpy()).std().max()
            if (within < _RIGID * shifts.std()).any():
                warn(
                    f"{source.name}: obsm['spatial'] counts from the corner of each field of "
                    f"view, so the fields lie on one another. Add {Option('spatial_key', key)}."
                )


def _in_one_order(arrays: Mapping[Source, Floats], key: str) -> dict[Source, Floats]:
    """Tables that have the same columns in another order get that of the first."""
    orders = column_orders(arrays, key)
    return {own: array[:, orders.get(own, slice(None))] for own, array in arrays.items()}


def _check_finite(source: Source, slot: str, array: Floats, rows: Ints, settings: Settings) -> None:
    source.refuse_or_drop(slot, rows[~finite_rows(array)[rows]], settings.drop_invalid)


def _flattened(positions: Floats) -> Floats:
    """The positions without a constant third coordinate, to go with inputs that have only two."""
    depths = np.unique(positions[finite_rows(positions), 2:])
    return positions if len(depths) > 1 else positions[:, :2]


def _check_widths(slot: str, arrays: Mapping[Source, Floats]) -> None:
    (first, wanted), *others = ((source, array.shape[1]) for source, array in arrays.items())
    for source, width in others:
        if width != wanted:
            raise InputError(
                f"{slot} has {wanted} columns in {first.name}, but {width} in {source.name}. "
                "Give every input the same columns."
            )
