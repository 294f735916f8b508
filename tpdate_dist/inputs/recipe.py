"""Deciding, from the fitted slices alone, how the values become features."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tpdate_dist.inputs.scan import disagree, disagree_in_one_input, kind_of, level_ratio, moments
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


@dataclass(frozen=True)
class Recipe:
    """`kind` is counts, log or scaled, or "features" for values that are taken as they are."""

    kind: str
    genes: pd.Index
    means: Floats  # (genes,) of the values as they were read
    n_features: int
    target_sum: float | None = None  # the total that each cell's counts are scaled to


def choose_recipe(slices: Sequence[SourceSlice], genes: pd.Index, settings: Settings) -> Recipe:
    recipe = _recipe(slices, genes, settings)
    for s in slices:
        if absent := list(recipe.genes[s.values.columns(recipe.genes) < 0]):
            warn(
                f"The held-out slice {s.label} of {s.source.name} lacks "
                f"{counted(len(absent), 'gene')} of the fitted slices ({listing(absent, 3)}). "
                "Their mean in the fitted slices stands in."
            )
    return recipe


def choose_kind(slices: Sequence[SourceSlice], settings: Settings) -> str:
    """Counts, log or scaled: what the settings say, or else what every slice looks like."""
    if settings.expression != "auto":
        return settings.expression
    first = slices[0]
    for s in slices:
        unlike = disagree_in_one_input if s.source is first.source else disagree
        if unlike(first.scan, s.scan):
            problem = (
                f"{s.values.slot} looks like {first.scan.kind!r} in {first.source.name}, but like "
                f"{s.scan.kind!r} in {s.source.name} (the slices at {first.label} and {s.label}). "
                "Give all slices in one form, or say which they all are with "
                f"{Option('expression')}."
            )
            if not s.held_out and settings.features != "X":
                raise InputError(problem)
            warn(problem)
    return kind_of([s.scan for s in slices if not s.held_out])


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


def _recipe(slices: Sequence[SourceSlice], genes: pd.Index, settings: Settings) -> Recipe:
    fitted, slot = [s.scan for s in slices if not s.held_out], slices[0].values.slot
    where = f"{slot} of {slices[0].source.name}"
    means, variances = moments(fitted)
    varies = variances > 0
    if not varies.any() and (settings.features is None or settings.eta is None):
        raise InputError(
            f"{where} is the same in every fitted cell, in all {counted(len(genes), 'column')}. "
            f"Choose other values with {Option('layer')} or {Option('features')}."
        )
    if settings.features not in (None, "X"):
        _check_components(slices)
        return Recipe("features", genes, means, len(genes))
    kind = choose_kind(slices, settings)
    if kind == "log":
        _compare_levels(slices, by_genes=settings.features is None)
    if settings.features == "X":
        return Recipe("features", genes, means, len(genes))

    if settings.layer is None and settings.expression == "auto":
        _suggest_counts(slices, kind)
    lowest, highest = min(s.lowest for s in fitted), max(s.highest for s in fitted)
    if kind == "counts" and lowest < 0:
        raise InputError(
            f"{where} has values down to {lowest:.3g}, which cannot be counts. Name a layer of "
            f"counts with {Option('layer')}, or give {Option('expression', 'scaled')}."
        )
    note(
        f"{slot} (from {lowest:.3g} to {highest:.4g}) is taken as {_TREATMENT[kind]}."
        + (f" {Option('expression')} overrules this." if settings.expression == "auto" else "")
    )
    if not varies.all():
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


def _compare_levels(slices: Sequence[SourceSlice], *, by_genes: bool) -> None:
    """Logged values are taken as they are, so a difference in scale would pass for biology."""
    first = slices[0]
    for s in slices[1:]:
        if ratio := level_ratio(first.scan, s.scan, by_genes=by_genes):
            warn(
                f"With the logarithm undone, {s.values.slot} is {ratio:.3g} times as high at "
                f"{s.label} in {s.source.name} as at {first.label} in {first.source.name}. So "
                "they were normalised to different totals or not at all, or logged to different "
                "bases, and every gene will seem to change. Give counts, as with "
                f"{Option('layer')}, or normalise all slices to one total."
            )
            return


def _check_components(slices: Sequence[SourceSlice]) -> None:
    for groups in ([own for _, own in by_source(slices)], [[s] for s in slices]):
        means, variances = zip(*(moments([s.scan for s in own]) for own in groups), strict=True)
        if _computed_apart(means, variances):
            warn(
                f"{slices[0].values.slot} looks like PCs computed apart for each of {len(groups)} "
                "files or slices, so a column means something else in each. Compute them over all "
                f"slices together, or drop {Option('features')} to have that done."
            )
            return


def _computed_apart(means: Sequence[Floats], variances: Sequence[Floats]) -> bool:
    """Whether each group of cells has the marks of a PCA of its own.

    Those are columns that are centred and fall in variance. Components that were computed
    together are centred over all groups, but not within each, unless the groups are copies.
    """
    if len(means) < 2 or len(means[0]) < 2 or np.allclose(variances, variances[0], rtol=1e-5):
        return False
    return all(
        np.all(np.abs(mean) <= 1e-3 * np.sqrt(variance.max()))
        and np.all(np.diff(variance) <= 0.02 * variance[:-1] + 1e-9)
        for mean, variance in zip(means, variances, strict=True)
    )
