"""Scanning the slices' values, over the genes that every fitted slice was measured for.

An outer join of files fills in NaN or 0 for the genes that a panel lacks. Such genes are found from
the scans and removed, and the slices are then scanned again.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tpdate_dist.inputs.genes import open_values, shared_genes, tell_of_unshared
from tpdate_dist.inputs.scan import Scan, scan
from tpdate_dist.inputs.source_slice import SourceSlice, by_source
from tpdate_dist.interface.errors import Option, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import counted, listing
from tpdate_dist.numerics.arrays import Bools, Floats
from tpdate_dist.readers.files import reading
from tpdate_dist.readers.matrices import Chunk

# A gene that is expected in this many cells is seen in none by chance once in e²⁰ = 5e8 times.
_MANY_CELLS = 20
# A gene has been switched off if it is seen in less than this share of the cells expected.
_NEARLY_OFF = 0.1
# A gene that this share of cells express elsewhere leaves stray counts even where it is off.
_COMMON = 0.2

# Calls a function with each tuple of arguments, perhaps in parallel. The results come in order.
Each = Callable[[Callable[..., Any], Sequence[tuple[Any, ...]]], Sequence[Any]]


def in_turn(function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
    return [function(*own) for own in arguments]


def read_values(
    slices: Sequence[SourceSlice], settings: Settings, each: Each
) -> tuple[list[SourceSlice], pd.Index]:
    """The slices with their `values` and `scan`, and the genes that were scanned."""

    def scanned(slices: Sequence[SourceSlice]) -> tuple[list[SourceSlice], pd.Index]:
        genes, size = shared_genes(slices), settings.chunk_cells
        tasks = [(s.chunks(genes, size), s.placed, s.source.name, s.values.slot) for s in slices]
        scans = each(_scan, tasks)
        return [replace(s, scan=found) for s, found in zip(slices, scans, strict=True)], genes

    slices, genes = scanned(open_values(slices, settings))
    tell_of_unshared(genes, [s for s in slices if not s.held_out])
    if settings.features in (None, "X"):
        for zeros in (False,) if settings.keep_zero_genes else (False, True):
            if fewer := _without_filled_genes(slices, genes, zeros=zeros):
                slices, genes = scanned(fewer)
    for source, own in by_source(slices):
        rows = np.concatenate([s.rows[~s.scan.finite] for s in own])
        source.refuse_or_drop(own[0].values.slot, rows, settings.drop_invalid)
    return slices, genes


def _scan(chunks: Sequence[Chunk], usable: Bools, name: str, slot: str) -> Scan:
    with reading(name, slot):
        return scan(chunks, usable)


def _without_filled_genes(
    slices: Sequence[SourceSlice], genes: pd.Index, *, zeros: bool
) -> list[SourceSlice] | None:
    """Each slice without the genes that a join filled with `zeros`, or else with NaN.

    The result is None if no slice has such a gene.
    """
    fitted, fewer, changed = [s.scan for s in slices if not s.held_out], [], False
    fill = "without signal" if zeros else "NaN"
    remedy = f" If they were measured and are off, add {Option('keep_zero_genes', True)}."
    for s in slices:
        if zeros:
            filled = _filled_with_zeros(s.scan, fitted) & (not s.source.lists_only_seen)
        else:
            filled = s.scan.undefined == s.cells
            filled &= not filled.all()
        if len(names := genes[filled & (s.values.columns(genes) >= 0)]):
            changed = True
            warn(
                f"{s.source.name}: the slice at {s.label} has {counted(len(names), 'gene')} {fill} "
                f"in every cell ({listing(names)}), as an outer join fills in what a panel lacks. "
                f"Those genes are left out{' of that slice' * s.held_out}.{remedy * zeros}"
            )
        fewer.append(replace(s, values=replace(s.values, genes=s.values.genes.drop(names))))
    return fewer if changed else None


def _filled_with_zeros(found: Scan, fitted: Sequence[Scan]) -> Bools:
    """(genes,) whether a gene is seen in no cell, though neither chance nor biology explains that.

    A tissue that switches genes off leaves more of them nearly off than wholly off, and then only
    common genes are suspect. A join leaves its genes wholly off. If those are the majority, a rarer
    gene counts as filled in too, where that is likelier than its being missed by chance.
    """
    unseen = found.detected == 0
    # Indicators of 0 and 1, such as those of cell types, have no stray counts to go by.
    if unseen.all() or not unseen.any() or all(s.whole and s.highest <= 1 for s in fitted):
        return np.zeros_like(unseen)
    expected = _expected_cells(found, [other for other in fitted if other is not found])
    abundant = expected >= _MANY_CELLS
    off = abundant & unseen
    nearly_off = abundant & ~unseen & (found.detected < _NEARLY_OFF * expected)
    if off.sum() <= nearly_off.sum():
        return off & (expected >= _COMMON * len(found.totals))
    # Bayes' rule: this share of genes is filled in, and a measured one is missed with e^-expected.
    share = off.sum() / abundant.sum()
    return unseen & (expected > 0) & (share > (1 - share) * np.exp(-expected))


def _expected_cells(found: Scan, others: Sequence[Scan]) -> Floats:
    """(genes,) the cells that should show a gene: the lowest estimate of a slice that has it."""
    expected = np.full(len(found.detected), np.inf)
    for other in others:
        seen = other.detected > 0
        both = seen & (found.detected > 0)
        # The genes that both slices show tell how their sizes and depths of sequencing compare.
        ratio = len(found.totals) / max(len(other.totals), 1)
        if both.any():
            ratio = min(ratio, found.detected[both].sum() / other.detected[both].sum())
        expected[seen] = np.minimum(expected, ratio * other.detected)[seen]
    return np.where(np.isfinite(expected), expected, 0)
