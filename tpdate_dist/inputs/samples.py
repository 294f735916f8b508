"""Several samples of one time, in one input or in several, which together make one slice."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from tpdate_dist.inputs.source_slice import SourceSlice
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.interface.settings import Settings, without_credentials

# More at one time are no samples, but perhaps fields of view or cell types.
MOST_SAMPLES = 100


@dataclass(frozen=True)
class JoinedSlice:
    """The `parts` that are stored as one slice, in order: all of one time, held out or not."""

    time: float
    label: str
    held_out: bool
    parts: list[SourceSlice]

    @property
    def cells(self) -> int:
        return sum(part.cells for part in self.parts)

    @property
    def names(self) -> list[str]:
        return [name for part in self.parts for name in part.names]

    @property
    def obs(self) -> pd.DataFrame:
        tables = [part.source.obs.iloc[part.rows] for part in self.parts]
        if len(tables) == 1:
            return tables[0]
        return pd.concat([table.loc[:, ~table.columns.duplicated()] for table in tables])

    @property
    def pair_ids(self) -> list[Any] | None:
        ids = [part.pair_ids for part in self.parts]
        return None if None in ids else [each for own in ids for each in own or ()]

    def labels(self, keys: Sequence[str]) -> dict[str, pd.Categorical]:
        labels = [part.labels(keys) for part in self.parts]
        return {key: _united([own[key] for own in labels]) for key in keys}

    def samples(self, key: str) -> pd.Categorical:
        """With the categories in the order of their first cells."""
        names = np.concatenate([sample_names(part, key) for part in self.parts])
        codes, categories = pd.factorize(names)
        return pd.Categorical.from_codes(codes, pd.Index(categories, dtype=str))


def join(slices: Sequence[SourceSlice]) -> list[JoinedSlice]:
    """`slices` are in time order, and at one time the fitted ones come first."""
    groups = [list(parts) for _, parts in groupby(slices, lambda s: (s.time, s.held_out))]
    return [JoinedSlice(own[0].time, own[0].label, own[0].held_out, own) for own in groups]


def sample_names(s: SourceSlice, key: str) -> np.ndarray:
    """Each cell's sample. An input without the column is one sample, under its own name."""
    if key not in s.source.obs:
        return np.full(s.cells, without_credentials(s.source.name), dtype=object)
    return np.asarray(s.labels([key])[key], dtype=object)


def with_samples(slices: Sequence[SourceSlice], settings: Settings) -> list[SourceSlice]:
    """The slices, which are in time order, if each cell's sample is known wherever that matters."""
    key = settings.sample_key
    twice = [(one, other) for one, other in pairwise(slices) if one.time == other.time]
    if key is None:
        for one, other in twice:
            raise InputError(
                f"{one.source.name} and {other.source.name} both hold time {one.label}. Give each "
                f"its own with {Option('times')}, or give {Option('sample_key')} if they are "
                "samples of one time."
            )
        return list(slices)
    if not twice and not any(key in s.source.obs for s in slices):
        slices[0].source.column(key, f"Name one of them with {Option('sample_key')}.")
    named = []
    for s in slices:
        names = sample_names(s, key)
        s.source.refuse_or_drop(f"obs[{key!r}]", s.rows[pd.isna(names)], settings.drop_invalid)
        if (count := len(pd.unique(names))) > MOST_SAMPLES:
            raise InputError(
                f"{s.source.name}: obs[{key!r}] has {count:,} values at time {s.label}, and at "
                f"most {MOST_SAMPLES} samples are read. Name their column with "
                f"{Option('sample_key')}."
            )
        named.append(replace(s, rows=s.rows[~pd.isna(names)]))
    return named


def hold_out_samples(s: SourceSlice, key: str, held: set[str]) -> list[SourceSlice]:
    """`s`, parted into its fitted cells and those of the `held` samples."""
    out = pd.Index(sample_names(s, key)).isin(held) | s.held_out
    sides = ((s.rows[~out], False), (s.rows[out], True))
    return [replace(s, rows=rows, held_out=side) for rows, side in sides if len(rows)] or [s]


def _united(columns: list[pd.Categorical]) -> pd.Categorical:
    if len(columns) == 1:
        return columns[0]
    return union_categoricals([c.set_categories(c.categories.astype(object)) for c in columns])
