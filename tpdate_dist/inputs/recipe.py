"""Deciding, from the scans of the fitted slices alone, how the values become features.

Values are of one of three kinds: counts, log or scaled. Slices that were treated differently, in
kind or in level, would make every gene seem to change, so that is looked for here too.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tpdate_dist.inputs.scan import LARGEST_LOG, Scan
from tpdate_dist.inputs.source_slice import SourceSlice, by_source
from tpdate_dist.interface.errors import InputError, Option, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import counted, listing, note
from tpdate_dist.numerics.arrays import Floats

_TREATMENT = {
    "counts": "counts, to be normalised and logged",
    "log": "already logged, and is not normalised or logged again",
    "scaled": "already scaled, and is not normalised or logged",
}
# Two slices of fractions, with maxima either side of LARGEST_LOG, are still of one kind unless
# those maxima differ by this factor.
_BORDERLINE = 3
# Over half of all z-scores are negative. Subtracting a background leaves less than this share.
_SCALED_SHARE = 0.1
# So few genes can all rise or fall together, which then says nothing of how they were treated.
_FEW_GENES = 5
# Cells were scaled to one total if their totals differ by less than this share, as by rounding.
_EVEN = 0.02
# Slices whose cells have one total are unlike if those totals differ by this factor.
_OTHER_TOTAL = 1.1
# Other slices are unlike if their median gene differs by this factor, which biology seldom reaches.
_OTHER_LEVEL = 2


@dataclass(frozen=True)
class Recipe:
    """`kind` is counts, log or scaled, or "features" for values that are taken as they are."""

    kind: str
    genes: pd.Index
    means: Floats  # (genes,) the fitted cells' means of the values as they were read
    n_features: int
    target_sum: float | None = None  # the total that each cell's counts are scaled to


def choose_recipe(slices: Sequence[SourceSlice], genes: pd.Index, settings: Settings) -> Recipe:
    fitted = [s.scan for s in slices if not s.held_out]
    means, variances = _moments(fitted)
    if not variances.any() and (settings.features is None or settings.eta is None):
        raise InputError(
            f"{slices[0].values.slot} of {slices[0].source.name} is the same in every fitted cell, "
            f"in all {counted(len(genes), 'column')}. Choose other values with {Option('layer')} "
            f"or {Option('features')}."
        )
    recipe = Recipe("features", genes, means, len(genes))
    if settings.features not in (None, "X"):
        _check_components(slices)
    elif (kind := choose_kind(slices, settings)) == "log":
        _compare_levels(slices, by_genes=settings.features is None)
    if settings.features is None:
        recipe = _for_pca(slices, genes, kind, settings)
    for s in slices:
        if absent := list(recipe.genes[s.values.columns(recipe.genes) < 0]):
            warn(
                f"The held-out slice {s.label} of {s.source.name} lacks "
                f"{counted(len(absent), 'gene')} of the fitted slices ({listing(absent, 3)}). "
                "Their mean in the fitted slices stands in."
            )
    return recipe


def _for_pca(
    slices: Sequence[SourceSlice], genes: pd.Index, kind: str, settings: Settings
) -> Recipe:
    fitted, slot = [s.scan for s in slices if not s.held_out], slices[0].values.slot
    if settings.layer is None and settings.expression == "auto":
        _suggest_counts(slices, kind)
    lowest, highest = min(s.lowest for s in fitted), max(s.highest for s in fitted)
    if kind == "counts" and lowest < 0:
        raise InputError(
            f"{slot} of {slices[0].source.name} has values down to {lowest:.3g}, which cannot be "
            f"counts. Name a layer of counts with {Option('layer')}, or give "
            f"{Option('expression', 'scaled')}."
        )
    note(
        f"{slot} (from {lowest:.3g} to {highest:.4g}) is taken as {_TREATMENT[kind]}."
        + (f" {Option('expression')} overrules this." if settings.expression == "auto" else "")
    )
    means, variances = _moments(fitted)
    if not (varies := variances > 0).all():
        note(f"Leaving out {counted(int(np.sum(~varies)), 'constant gene')}.")
    totals = np.concatenate([found.totals for found in fitted]) - means[~varies].sum()
    target_sum = None
    if kind == "counts":
        counted_cells = totals > 1e-9 * totals.max()
        target_sum = float(np.median(totals[counted_cells]))
        if empty := int(np.sum(~counted_cells)):
            note(f"Keeping {counted(empty, 'cell')} with no counts, at zero expression.")
    n_features = min(settings.n_pcs, settings.n_genes, int(varies.sum()), len(totals) - 1)
    if n_features < settings.n_pcs:
        note(f"The genes and cells allow {n_features} of the {settings.n_pcs} PCs.")
    return Recipe(kind, genes[varies], means[varies], n_features, target_sum)


def kind_of(*scans: Scan) -> str:
    """Negative values mean "scaled", only small fractions "log", and all else "counts"."""
    if any(found.lowest < 0 for found in scans):
        return "scaled"
    if all(found.whole for found in scans) or any(found.highest > LARGEST_LOG for found in scans):
        return "counts"
    return "log"


def choose_kind(slices: Sequence[SourceSlice], settings: Settings) -> str:
    """The kind that the settings name, or else the one that every fitted slice looks like."""
    if settings.expression != "auto":
        return settings.expression
    first = slices[0]
    for s in slices:
        if _of_other_kinds(first.scan, s.scan, one_input=s.source is first.source):
            problem = (
                f"{s.values.slot} looks like {kind_of(first.scan)!r} in {first.source.name}, but "
                f"like {kind_of(s.scan)!r} in {s.source.name} (the slices at {first.label} and "
                f"{s.label}). Give all slices in one form, or say which they all are with "
                f"{Option('expression')}."
            )
            if not s.held_out and settings.features != "X":
                raise InputError(problem)
            warn(problem)
    return kind_of(*(s.scan for s in slices if not s.held_out))


def _of_other_kinds(one: Scan, other: Scan, *, one_input: bool) -> bool:
    """Whether two slices are plainly of different kinds."""
    scaled = [found for found in (one, other) if found.lowest < 0]
    low, high = sorted([one.highest, other.highest])
    borderline = not (scaled or one.whole or other.whole) and high < _BORDERLINE * low
    if kind_of(one) == kind_of(other) or borderline:
        return False
    if not one_input:
        return True
    # The slices of one input were most likely treated together, so it takes more evidence.
    if not (one.detected.any() and other.detected.any()):
        return False
    if (genes := len(one.sums)) <= _FEW_GENES:
        return one.whole != other.whole
    return all(found.negative > _SCALED_SHARE * genes * len(found.totals) for found in scaled)


def _suggest_counts(slices: Sequence[SourceSlice], kind: str) -> None:
    """Point to .raw or to a layer of counts, where X has lost what they still have."""
    sources = [source for source, _ in by_source(slices)]
    first, layers = sources[0], set.intersection(*(set(source.matrices) for source in sources))
    named = [key for key in layers if key and re.search("count|raw|umi", key.casefold())]
    if kind == "scaled" and named:
        warn(
            f"X of {first.name} is scaled, so predicted genes will be too. To start from "
            f"layers[{min(named)!r}] instead, add {Option('layer', min(named))}."
        )
    elif all(source.raw_genes for source in sources):
        remedy = (
            f"Its .raw has {counted(first.raw_genes, 'gene')}: to use them, add "
            f"{Option('layer', 'raw')}."
        )
        if kind == "scaled":
            warn(f"X of {first.name} is scaled, so predicted genes will be too. {remedy}")
        elif first.raw_genes > slices[0].values.matrix.shape[1]:
            note(f"X of {first.name} has {counted(len(first.genes), 'gene')}. {remedy}")


def _compare_levels(slices: Sequence[SourceSlice], *, by_genes: bool) -> None:
    """Logged values are taken as they are, so a difference in level would pass for biology."""
    first = slices[0]
    for s in slices[1:]:
        if ratio := _level_ratio(first.scan, s.scan, by_genes=by_genes):
            warn(
                f"With the logarithm undone, {s.values.slot} is {ratio:.3g} times as high at "
                f"{s.label} in {s.source.name} as at {first.label} in {first.source.name}. So "
                "they were normalised to different totals or not at all, or logged to different "
                "bases, and every gene will seem to change. Give counts, as with "
                f"{Option('layer')}, or normalise all slices to one total."
            )
            return


def _level_ratio(one: Scan, other: Scan, *, by_genes: bool) -> float | None:
    """How many times as high `other` was as `one` before the logarithm, if they plainly differ.

    If each slice's cells have one total, those totals tell. A choice of genes spoils that, and then
    the genes' means are compared, if `by_genes` allows it. Three quarters must differ the same way.
    """
    if not (one.unlogged and other.unlogged):
        return None
    totals = [own[own > 0] for own in (one.unlogged[0], other.unlogged[0])]
    if all(len(own) and np.ptp(np.quantile(own, [0.1, 0.9])) < _EVEN * own.max() for own in totals):
        ratio = float(np.median(totals[1]) / np.median(totals[0]))
        return ratio if abs(np.log(ratio)) > np.log(_OTHER_TOTAL) else None
    both = (one.unlogged[1] > 0) & (other.unlogged[1] > 0)
    if not by_genes or both.sum() <= _FEW_GENES:
        return None
    ratios = other.unlogged[1][both] / one.unlogged[1][both] * len(one.totals) / len(other.totals)
    low, ratio, high = np.quantile(ratios, [0.25, 0.5, 0.75])
    plain = abs(np.log(ratio)) > np.log(_OTHER_LEVEL) and not low <= 1 <= high
    return float(ratio) if plain else None


def _check_components(slices: Sequence[SourceSlice]) -> None:
    """Warn if each input, or each slice, seems to have had a PCA of its own.

    Its columns are then centred and fall in variance. Components that were computed together are
    centred over all groups of cells but not within each, unless the groups are copies.
    """
    for groups in ([own for _, own in by_source(slices)], [[s] for s in slices]):
        means, variances = np.stack([_moments([s.scan for s in own]) for own in groups], axis=1)
        centred = np.all(np.abs(means) <= 1e-3 * np.sqrt(variances.max(axis=1, keepdims=True)))
        falling = np.all(np.diff(variances) <= 0.02 * variances[:, :-1] + 1e-9)
        copies = np.allclose(variances, variances[0], rtol=1e-5)
        if means.shape[1] > 1 and centred and falling and not copies:
            warn(
                f"{slices[0].values.slot} looks like PCs computed apart for each of {len(groups)} "
                "files or slices, so a column means something else in each. Compute them over all "
                f"slices together, or drop {Option('features')} to have that done."
            )
            return


def _moments(scans: Sequence[Scan]) -> tuple[Floats, Floats]:
    """Each gene's mean and variance over all kept cells. A constant gene's variance is just 0."""
    cells = sum(len(found.totals) for found in scans)
    mean = np.sum([found.sums for found in scans], axis=0) / cells
    variance = np.sum([found.squares for found in scans], axis=0) / cells - mean**2
    return mean, np.where(variance > 1e-11 * mean**2, variance, 0)
