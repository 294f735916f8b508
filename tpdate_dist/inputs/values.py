"""Opening the slices' values, and scanning them over the genes that all were measured for."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tpdate_dist.inputs.genes import is_unnamed, name_alike, named_differently
from tpdate_dist.inputs.panels import filled_with_nan, filled_with_zeros
from tpdate_dist.inputs.positions import placed
from tpdate_dist.inputs.scan import Scan, scan
from tpdate_dist.inputs.source_slice import SourceSlice, by_source
from tpdate_dist.inputs.unseen_genes import with_unseen_genes
from tpdate_dist.interface.errors import InputError, Option, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import counted, listing, note
from tpdate_dist.numerics.arrays import Bools
from tpdate_dist.readers.matrices import Chunk
from tpdate_dist.readers.stores import reading

_NAME_ALIKE = "Name the genes alike in every input's var_names, or in a column of var."
# Inputs that share less of the largest one's genes than this get a warning, not a note.
_FEW_SHARED = 0.5

# Calls a function with each tuple of arguments, anywhere, and gives the results in order.
Each = Callable[[Callable[..., Any], Sequence[tuple[Any, ...]]], Sequence[Any]]


def in_turn(function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
    return [function(*own) for own in arguments]


def read_values(
    slices: Sequence[SourceSlice], settings: Settings, each: Each = in_turn
) -> tuple[list[SourceSlice], pd.Index]:
    """The slices with their values and scans, and the genes that were scanned."""
    opened = {own: own.values(settings.features, settings.layer) for own, _ in by_source(slices)}
    sources = [s.source for s in slices if not s.held_out]
    whole = with_unseen_genes(sources, name_alike(sources, opened))
    slices = [replace(s, source=whole[s.source][0], values=whole[s.source][1]) for s in slices]
    _check_widths(slices)
    slices, genes = _scanned(slices, settings, each)
    _tell_of_unshared(genes, [s for s in slices if not s.held_out])
    if settings.features in (None, "X"):
        filled = [filled_with_nan(s.scan) for s in slices]
        slices, genes = _without(filled, "NaN", slices, genes, settings, each)
        if not settings.keep_zero_genes:
            fitted = [s.scan for s in slices if not s.held_out]
            filled = [
                filled_with_zeros(s.scan, fitted) & (not s.source.lists_only_seen) for s in slices
            ]
            slices, genes = _without(filled, "without signal", slices, genes, settings, each)
    for source, own in by_source(slices):
        rows = np.concatenate([s.rows[~s.scan.finite] for s in own])
        source.refuse_or_drop(own[0].values.slot, rows, settings.drop_invalid)
    return slices, genes


def _scanned(
    slices: Sequence[SourceSlice], settings: Settings, each: Each
) -> tuple[list[SourceSlice], pd.Index]:
    genes, size = _shared_genes(slices), settings.chunk_cells
    tasks = [(s.chunks(genes, size), placed(s), s.source.name, s.values.slot) for s in slices]
    scans = each(_scan, tasks)
    return [replace(s, scan=found) for s, found in zip(slices, scans, strict=True)], genes


def _scan(chunks: Sequence[Chunk], usable: Bools, name: str, slot: str) -> Scan:
    with reading(name, slot):
        return scan(chunks, usable)


def _without(
    filled: Sequence[Bools],
    fill: str,
    slices: list[SourceSlice],
    genes: pd.Index,
    settings: Settings,
    each: Each,
) -> tuple[list[SourceSlice], pd.Index]:
    """As if each slice had come in a file of its own, which lacks its `filled` genes."""
    lacking = [
        genes[own & (s.values.columns(genes) >= 0)] for s, own in zip(slices, filled, strict=True)
    ]
    if not any(map(len, lacking)):
        return slices, genes
    remedy = (
        ""
        if fill == "NaN"
        else f" If they were measured and are off, add {Option('keep_zero_genes', True)}."
    )
    changed = []
    for s, names in zip(slices, lacking, strict=True):
        if len(names):
            warn(
                f"{s.source.name}: the slice at {s.label} has {counted(len(names), 'gene')} {fill} "
                f"in every cell ({listing(names)}), as an outer join fills in what a panel lacks. "
                f"Those genes are left out{' of that slice' if s.held_out else ''}.{remedy}"
            )
        changed.append(replace(s, values=replace(s.values, genes=s.values.genes.drop(names))))
    return _scanned(changed, settings, each)


def _check_widths(slices: Sequence[SourceSlice]) -> None:
    first = slices[0]
    for s in slices:
        wanted, names = len(first.values.genes), s.values.genes.index
        if is_unnamed(names) and len(names) != wanted and names.size == s.values.matrix.shape[1]:
            raise InputError(
                f"{s.values.slot} has {wanted:,} columns in {first.source.name}, but "
                f"{len(names):,} in {s.source.name}, with no names to match them by. "
                "Give every input the same columns."
            )


def _shared_genes(slices: Sequence[SourceSlice]) -> pd.Index:
    """The genes that all fitted slices have, in the order of the earliest."""
    first = slices[0]
    genes = first.values.genes.index
    for s in sorted(slices, key=lambda s: s.held_out):
        names = s.values.genes.index
        if not genes.isin(names).any():
            raise InputError(
                f"{s.source.name} shares none of its {len(names):,} genes ({listing(names, 3)}) at "
                f"{s.label} with {first.source.name} at {first.label} and the other fitted slices "
                f"({listing(genes, 3)}). {_NAME_ALIKE}"
            )
        genes = genes if s.held_out else genes[genes.isin(names)]
    return genes


def _tell_of_unshared(genes: pd.Index, fitted: Sequence[SourceSlice]) -> None:
    every = set().union(*(own[0].values.genes.index for _, own in by_source(fitted)))
    text = (
        f"Using the {counted(len(genes), 'gene')} that the fitted slices share, of {len(every):,}."
    )
    largest = max(fitted, key=lambda s: len(s.values.genes))
    names = largest.values.genes.index
    differently = named_differently([s.values.genes.index for s in fitted])
    if len(genes) < (1 if differently else _FEW_SHARED) * len(names):
        lost = listing(names[~names.isin(genes)], 3)
        warn(f"{text} Of {largest.source.name}, {lost} are left out. {_NAME_ALIKE}")
    elif len(genes) < len(every):
        note(text)
