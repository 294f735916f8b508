"""Cutting the inputs into slices by time and sample, and choosing those that are held out."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from tpdate_dist.inputs.source_slice import SourceSlice
from tpdate_dist.inputs.times import Clock, label_of, read_labels
from tpdate_dist.interface.errors import InputError, Option, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import listing, note
from tpdate_dist.numerics.arrays import Ints
from tpdate_dist.readers.source import Source

_MISSING = {"", "nan", "na", "<na>", "none", "inf", "-inf"}
MOST_SLICES = 1000
# A column with more values at one time holds something else, such as fields of view or cell types.
MOST_SAMPLES = 100


def cut(sources: Sequence[Source], settings: Settings) -> tuple[list[SourceSlice], Clock]:
    """The slices in time order, and the clock that read their labels."""
    if settings.times and len(settings.times) != len(sources):
        raise InputError(
            f"{Option('times')} has {len(settings.times)} values for {len(sources)} inputs. Give "
            "one time for each input, in the same order."
        )
    coded = [_time_labels(source, index, settings) for index, source in enumerate(sources)]
    names = ", ".join(source.name for source in sources)
    where = f"{Option('times')}" if settings.times else f"obs[{settings.time_key!r}] of {names}"
    labels = [label for _, found in coded for label in found.values()]
    clock = read_labels(labels, settings.time_map, where)

    slices = []
    for source, (codes, found) in zip(sources, coded, strict=True):
        for time in {clock.times[label] for label in found.values()}:
            same = [code for code, label in found.items() if clock.times[label] == time]
            rows = np.flatnonzero(np.isin(codes, same))
            if same[1:] and not settings.time_map:
                warn(
                    f"{source.name}: the labels {listing(found[code] for code in same)} are all "
                    f"read as {label_of(time)}, and make one slice. If they are different times, "
                    f"give each its number with {Option('time_map')}."
                )
            slices.append(SourceSlice(source, rows, time, found[same[0]]))
    slices.sort(key=lambda s: s.time)
    slices = _with_known_samples(slices, settings)
    if not slices:
        raise InputError(f"No cell has a time in {where}. Name another {Option('time_key')}.")
    if empty := next((s for s in slices if not s.cells), None):
        raise InputError(
            f"{empty.source.name}: every row at {empty.label} is left out, as background or for "
            "lack of a sample. Mend those rows, or remove them."
        )
    if slices[0].time == slices[-1].time:
        raise InputError(
            f"{where} gives 1 slice only ({listing(labels)}), and a fit needs two. Add an input "
            f"at another time, or name the column of times with {Option('time_key')}."
        )
    readings = [
        s.label if s.label == label_of(s.time) else f"{s.label} = {label_of(s.time)}"
        for s in slices
    ]
    note(f"Times were read as {', '.join(dict.fromkeys(readings))}.")
    return slices, clock


def _time_labels(source: Source, index: int, settings: Settings) -> tuple[Ints, dict[int, str]]:
    """A code for each row, and the label of each code. Rows with any other code are left out."""
    if not len(source.obs):
        raise InputError(f"{source.name} has no cells. Leave it out.")
    is_cell = np.ones(len(source.obs), dtype=bool)
    is_cell[source.left_out] = False
    if settings.times:
        return np.where(is_cell, 0, -1), {0: label_of(settings.times[index])}
    slot = f"obs[{settings.time_key!r}]"
    remedy = (
        f"Name the column of times with {Option('time_key')}, or give each input's time with "
        f"{Option('times')}."
    )
    codes, values = pd.factorize(source.column(settings.time_key, remedy))
    if len(values) > MOST_SLICES:
        raise InputError(
            f"{source.name}: {slot} has {len(values):,} different values, and at most "
            f"{MOST_SLICES:,} slices are read. {remedy}"
        )
    labels = {code: label_of(value) for code, value in enumerate(values)}
    labels = {code: label for code, label in labels.items() if label.casefold() not in _MISSING}
    invalid = is_cell & ~np.isin(codes, list(labels))
    source.refuse_or_drop(slot, np.flatnonzero(invalid), settings.drop_invalid)
    return np.where(is_cell, codes, -1), labels


def _with_known_samples(slices: list[SourceSlice], settings: Settings) -> list[SourceSlice]:
    """Inputs may share a time only as samples. Then the cells without a sample are left out."""
    key, kept = settings.sample_key, []
    twins = [(one, other) for one, other in pairwise(slices) if one.time == other.time]
    if key is None:
        if twins:
            one, other = twins[0]
            raise InputError(
                f"{one.source.name} and {other.source.name} both hold time {one.label}. Give each "
                f"its own with {Option('times')}, or give {Option('sample_key')} if they are "
                "samples of one time."
            )
        return slices
    if not twins and not any(key in s.source.obs for s in slices):
        raise slices[0].source.lacks(key, f"Name one of them with {Option('sample_key')}.")
    for s in slices:
        names = s.samples(key)
        s.source.refuse_or_drop(f"obs[{key!r}]", s.rows[pd.isna(names)], settings.drop_invalid)
        if (count := len(pd.unique(names))) > MOST_SAMPLES:
            raise InputError(
                f"{s.source.name}: obs[{key!r}] has {count:,} values at time {s.label}, and at "
                f"most {MOST_SAMPLES} samples are read. Name their column with "
                f"{Option('sample_key')}."
            )
        kept.append(replace(s, rows=s.rows[~pd.isna(names)]))
    return kept


def hold_out(slices: list[SourceSlice], clock: Clock, settings: Settings) -> list[SourceSlice]:
    """Mark what `settings.hold_out` names. Each value is a time, or else a sample at any time."""
    times, labels = {s.time for s in slices}, listing(dict.fromkeys(s.label for s in slices))
    key, held_times, held_samples = settings.sample_key, set(), set()
    samples = dict.fromkeys(name for s in slices for name in s.samples(key)) if key else {}
    for value in settings.hold_out:
        try:
            time = clock.read(value)
        except InputError:
            if not samples:
                raise
            time = np.nan
        if time in times or (time := clock.times.get(label_of(value), np.nan)) in times:
            held_times.add(time)
            if (mapped := clock.times.get(label_of(value), time)) != time:
                warn(
                    f"{Option('hold_out')} {value} is taken as a time, not as the label of the "
                    f"slice at {label_of(mapped)}. If you mean that slice, give its time."
                )
        elif label_of(value) in samples:
            held_samples.add(label_of(value))
        else:
            others = f", or of the samples {listing(samples)}" if samples else ""
            raise InputError(
                f"{Option('hold_out')} {value} is the time of no slice. Give one of "
                f"{labels}{others}."
            )
    slices = [replace(s, held_out=s.time in held_times) for s in slices]
    if key and held_samples:
        slices = [part for s in slices for part in _parted(s, key, held_samples)]
        slices.sort(key=lambda s: (s.time, s.held_out))
    fitted = {s.time for s in slices if not s.held_out}
    if len(fitted) < 2:
        raise InputError(
            f"{Option('hold_out')} leaves {len(fitted)} of the slices {labels} to fit, and a fit "
            "needs two. Hold out fewer, or add slices."
        )
    for end in (slices[0], slices[-1]):
        if end.time not in fitted:
            raise InputError(
                f"{Option('hold_out')} {end.label} lies outside the range of the fitted slices, "
                "where nothing can be predicted. Hold out one between the first and last of "
                f"{labels}."
            )
    return slices


def _parted(s: SourceSlice, key: str, held: set[str]) -> list[SourceSlice]:
    """The fitted cells of `s` as one slice, and those of the `held` samples as another."""
    out = pd.Index(s.samples(key)).isin(held) | s.held_out
    sides = ((s.rows[~out], False), (s.rows[out], True))
    return [replace(s, rows=rows, held_out=side) for rows, side in sides if len(rows)] or [s]
