"""The one record that a slice is from the moment it is cut until it is stored."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tpdate_dist.inputs.scan import Scan
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.readers.matrices import Chunk, chunks
from tpdate_dist.readers.source import Source, Values

_UNREAD: Any = None


@dataclass(frozen=True)
class SourceSlice:
    """The `rows` of an input that make one slice. Its expression stays where it is.

    `read_cells` fills in `positions` and `modalities`, and `read_values` the rest.
    """

    source: Source
    rows: Ints
    time: float
    label: str
    held_out: bool = False
    positions: Floats = _UNREAD
    modalities: Mapping[str, Floats] = _UNREAD
    values: Values = _UNREAD
    scan: Scan = _UNREAD

    @property
    def cells(self) -> int:
        return len(self.rows)

    @property
    def names(self) -> list[str]:
        return self.source.obs.index[self.rows].astype(str).tolist()

    @property
    def pair_ids(self) -> list[Any] | None:
        key = self.source.paired_by
        if not isinstance(key, str) or key not in self.source.obs:
            return None
        ids = self.source.obs[key].iloc[self.rows]
        return (ids if ids.dtype.kind in "iu" else ids.astype(str)).tolist()

    def labels(self, keys: Sequence[str]) -> dict[str, pd.Categorical]:
        """Columns as categories of text, each in its own order. Empty labels are NaN."""
        return {key: self._labels(key) for key in keys}

    def chunks(self, genes: pd.Index, cells: int) -> Sequence[Chunk]:
        return chunks(self.values.matrix, self.rows, self.values.columns(genes), cells)

    def _labels(self, key: str) -> pd.Categorical:
        if key not in self.source.obs:
            return pd.Categorical.from_codes(np.full(self.cells, -1), pd.Index([], dtype=str))
        return as_labels(self.source.column(key, "").iloc[self.rows])


def as_labels(column: pd.Series) -> pd.Categorical:
    labels = pd.Categorical(column)
    labels = labels.remove_unused_categories()
    # One missing value makes floats of cluster numbers, which must still match another slice's.
    texts = [
        str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
        for value in labels.categories
    ]
    categories = pd.Index([text for text in dict.fromkeys(texts) if text.strip()], dtype=str)
    codes = np.append(categories.get_indexer(texts), -1)[labels.codes]
    return pd.Categorical.from_codes(codes, categories)


def by_source(slices: Sequence[SourceSlice]) -> Iterator[tuple[Source, list[SourceSlice]]]:
    """Each input with its slices, in the order of their earliest."""
    for source in dict.fromkeys(s.source for s in slices):
        yield source, [s for s in slices if s.source is source]
