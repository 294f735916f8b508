"""What the inputs say of each cell besides its expression: position, labels, further modalities."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tpdate_dist.inputs.scale import pull_in_strays
from tpdate_dist.inputs.source_slice import SourceSlice, by_source
from tpdate_dist.interface.errors import InputError, Option, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import counted
from tpdate_dist.numerics.arrays import Bools, Floats, Ints
from tpdate_dist.readers.source import Source

_REMEDY = (
    f"Name the coordinates with {Option('spatial_key')}, or their obs columns with "
    f"{Option('spatial_columns')}."
)
# Where squidpy and spatialdata-io put the positions on the slide.
_WHOLE_SLIDE = ("spatial_fov", "global")
# The share of a shift between fields of view that rounding may leave within one.
_RIGID = 0.01


def read_cells(slices: Sequence[SourceSlice], settings: Settings) -> list[SourceSlice]:
    """The slices with their positions and further modalities, which all have in one width."""
    keys = [key for key in settings.modalities or {} if key not in ("features", "spatial")]
    positions, modalities = {}, {key: dict[Source, Floats]() for key in keys}
    for source, own in by_source(slices):
        rows = np.concatenate([s.rows for s in own])
        positions[source] = _positions(source, settings)
        slot = source.coordinates_file or _spatial_slot(settings)
        _check_finite(source, slot, positions[source], rows, settings)
        for key, entries in modalities.items():
            entries[source] = source.entry(key, f"Name one of them in {Option('modalities')}.")
            _check_finite(source, f"obsm[{key!r}]", entries[source], rows, settings)
    if len(positions) > 1 and not settings.spatial_columns:
        positions = _in_one_order(positions, settings.spatial_key)
    if any(array.shape[1] == 2 for array in positions.values()):
        positions = {source: _flattened(array) for source, array in positions.items()}
    _check_widths(_spatial_slot(settings), positions)
    for key, entries in modalities.items():
        _check_widths(f"obsm[{key!r}]", entries)
    _check_labels(list(positions), settings)
    return [
        replace(
            s,
            positions=positions[s.source][s.rows],
            modalities={key: entries[s.source][s.rows] for key, entries in modalities.items()},
        )
        for s in slices
    ]


def placed(s: SourceSlice) -> Bools:
    """The cells whose position and further modalities are finite."""
    return np.all([_finite(array) for array in (s.positions, *s.modalities.values())], axis=0)


def keep_usable(s: SourceSlice, settings: Settings) -> SourceSlice:
    """Without the cells that --drop-invalid leaves out, and with strays pulled in."""
    kept = s.scan.finite & placed(s)
    where = f"{s.source.name}: the slice at {s.label}"
    if kept.sum() < 2:
        raise InputError(
            f"{where} has {counted(int(kept.sum()), 'usable cell')}, and a slice needs 2. Leave "
            f"it out, or name the column of slices with {Option('time_key')}."
        )
    pulled, strays = pull_in_strays(s.positions[kept])
    move = settings.scale == "unit"
    if strays:
        fate = "moved to its edge for the fit" if move else "which may dominate the fit"
        warn(
            f"{where} has {counted(strays, 'cell')} far outside the tissue, {fate}. "
            "Remove such cells if they are debris."
        )
    return replace(
        s,
        rows=s.rows[kept],
        positions=pulled if move else s.positions[kept],
        modalities={key: array[kept] for key, array in s.modalities.items()},
    )


def _spatial_slot(settings: Settings) -> str:
    if settings.spatial_columns:
        return f"obs[{list(settings.spatial_columns)}]"
    return f"obsm[{settings.spatial_key!r}]"


def _positions(source: Source, settings: Settings) -> Floats:
    slot = source.coordinates_file or _spatial_slot(settings)
    if settings.spatial_columns:
        columns = [source.column(key, _REMEDY).astype(object) for key in settings.spatial_columns]
        positions = source.numbers(pd.concat(columns, axis=1), slot)
    else:
        positions = source.entry(settings.spatial_key, _REMEDY)
        _check_whole_slide(source, positions, settings)
    if positions.shape[1] not in (2, 3):
        raise InputError(
            f"{source.name}: {slot} has {positions.shape[1]} columns, and coordinates have 2 or 3. "
            f"{_REMEDY}"
        )
    return positions.astype(np.float64)


def _check_whole_slide(source: Source, positions: Floats, settings: Settings) -> None:
    """Readers of CosMx put each field of view's own pixels into obsm['spatial']."""
    if settings.spatial_key != Settings.spatial_key or "fov" not in source.obs:
        return
    for key in _WHOLE_SLIDE:
        if key in source.obsm and (whole := source.entry(key, "")).shape == positions.shape:
            # Shifts that differ between the fields, but within none.
            shifts = pd.DataFrame(whole - positions)
            within = shifts.groupby(source.column("fov", "").to_numpy()).std().max()
            if (within < _RIGID * shifts.std()).any():
                warn(
                    f"{source.name}: obsm['spatial'] counts from the corner of each field of "
                    f"view, so the fields lie on one another. Add {Option('spatial_key', key)}."
                )


def _in_one_order(positions: Mapping[Source, Floats], key: str) -> dict[Source, Floats]:
    """Tables that have the same columns in another order get that of the first."""
    ordered, orders = dict(positions), dict[frozenset[str], list[str]]()
    for source, array in positions.items():
        names = [str(name).casefold() for name in getattr(source.obsm[key](), "columns", ())]
        if len(set(names)) == array.shape[1]:
            first = orders.setdefault(frozenset(names), names)
            ordered[source] = array[:, [names.index(name) for name in first]]
    return ordered


def _finite(array: Floats) -> Bools:
    """The rows that float32 can hold."""
    return np.all(np.abs(array) <= np.finfo(np.float32).max, axis=1)


def _check_finite(source: Source, slot: str, array: Floats, rows: Ints, settings: Settings) -> None:
    source.refuse_or_drop(slot, rows[~_finite(array)[rows]], settings.drop_invalid)


def _flattened(positions: Floats) -> Floats:
    """Without a constant third coordinate, to go with inputs that have only two."""
    return positions if len(np.unique(positions[_finite(positions), 2:])) > 1 else positions[:, :2]


def _check_widths(slot: str, arrays: Mapping[Source, Floats]) -> None:
    (first, wanted), *others = ((source, array.shape[1]) for source, array in arrays.items())
    for source, width in others:
        if width != wanted:
            raise InputError(
                f"{slot} has {wanted} columns in {first.name}, but {width} in {source.name}. "
                "Give every input the same columns."
            )


def _check_labels(sources: Sequence[Source], settings: Settings) -> None:
    for key in settings.label_key:
        lacking = [source for source in sources if key not in source.obs]
        if len(lacking) == len(sources):
            sources[0].column(key, f"Name one of them with {Option('label_key')}.")
        for source in lacking:
            warn(f"{source.name} has no obs[{key!r}], so its cells have no such label.")
