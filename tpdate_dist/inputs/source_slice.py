"""The records of a slice: the part of it that one input holds, and the whole that is stored."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from tpdate_dist.inputs.scan import Scan
from tpdate_dist.interface.errors import warn
from tpdate_dist.interface.options import label_text
from tpdate_dist.interface.settings import without_credentials
from tpdate_dist.interface.wording import listing
from tpdate_dist.numerics.arrays import Bools, Floats, Ints
from tpdate_dist.readers.matrices import Chunk, chunks
from tpdate_dist.readers.source import Source, Values

_UNREAD: Any = None


@dataclass(frozen=True)
class SourceSlice:
    """The `rows` of one input that share a time. Their expression stays in the input.

    The steps of `open_inputs` fill in the last four fields, in their order.
    """

    source: Source
    rows: Ints
    time: float
    label: str
    held_out: bool = False
    positions: Floats = _UNREAD  # (cells, 2 or 3)
    modalities: Mapping[str, Floats] = _UNREAD  # each (cells, columns)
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
        """Ids that are equal for the same cell in every slice, if the input has them."""
        key = self.source.paired_by
        if not isinstance(key, str) or key not in self.source.obs:
            return None
        ids = self.source.obs[key].iloc[self.rows]
        return (ids if ids.dtype.kind in "iu" else ids.astype(str)).tolist()

    @property
    def placed(self) -> Bools:
        """Whether each cell's position and further modalities are finite."""
        return np.all([finite_rows(a) for a in (self.positions, *self.modalities.values())], axis=0)

    def labels(self, key: str) -> pd.Categorical:
        """The column `key` of obs. Every label is missing if the input lacks that column."""
        if key not in self.source.obs:
            return pd.Categorical.from_codes(np.full(self.cells, -1), pd.Index([], dtype=str))
        return as_labels(self.source.column(key).iloc[self.rows])

    def samples(self, key: str) -> np.ndarray:
        """Each cell's sample. An input without the column is one sample, under its own name."""
        if key not in self.source.obs:
            return np.full(self.cells, without_credentials(self.source.name), dtype=object)
        return np.asarray(self.labels(key), dtype=object)

    def chunks(self, genes: pd.Index, cells: int) -> Sequence[Chunk]:
        return chunks(self.values.matrix, self.rows, self.values.columns(genes), cells)


@dataclass(frozen=True)
class JoinedSlice:
    """The `parts` that are stored as one slice. There are several if inputs share a time."""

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
        return pd.concat([table.loc[:, ~table.columns.duplicated()] for table in tables])

    @property
    def pair_ids(self) -> list[Any] | None:
        ids = [part.pair_ids for part in self.parts]
        return None if None in ids else [each for own in ids for each in own or ()]

    def labels(self, keys: Sequence[str]) -> dict[str, pd.Categorical]:
        return {key: union_categoricals([part.labels(key) for part in self.parts]) for key in keys}

    def samples(self, key: str) -> pd.Categorical:
        """Each cell's sample, with the categories in the order of their first cells."""
        names = np.concatenate([part.samples(key) for part in self.parts])
        return pd.Categorical(names, pd.unique(names))

    def chunks(self, genes: pd.Index, cells: int) -> list[Chunk]:
        return [chunk for part in self.parts for chunk in part.chunks(genes, cells)]


def as_labels(column: pd.Series) -> pd.Categorical:
    """A column as categories of text, in its own order. An empty text is a missing label."""
    labels = pd.Categorical(column).remove_unused_categories()
    # One missing value makes floats of cluster numbers, which must still match another slice's.
    texts = list(map(label_text, labels.categories))
    categories = pd.Index([text for text in dict.fromkeys(texts) if text.strip()], dtype=str)
    codes = np.append(categories.get_indexer(texts), -1)[labels.codes]
    return pd.Categorical.from_codes(codes, categories)


def finite_rows(array: Floats) -> Bools:
    """Whether each row would be finite in float32, in which states are stored."""
    return np.all(np.abs(array) <= np.finfo(np.float32).max, axis=1)


def by_source(slices: Sequence[SourceSlice]) -> Iterator[tuple[Source, list[SourceSlice]]]:
    """Each input with its slices, in the order of the inputs' earliest slices."""
    for source in dict.fromkeys(s.source for s in slices):
        yield source, [s for s in slices if s.source is source]


def column_orders(sources: Iterable[Source], key: str) -> dict[Source, list[int]]:
    """Where obsm[key] is a table, the order that puts its columns as an earlier input has them."""
    orders, tables = {}, dict[Source, list[str]]()
    for source in sources:
        given = list(map(str, getattr(source.obsm[key](), "columns", ())))
        names = list(map(str.casefold, given))
        names = names if len(set(names)) == len(names) else given  # The fly's dl is not its Dl.
        first = next((other for other, own in tables.items() if {*own} & {*names}), None)
        if len(set(names)) < len(names):
            continue
        if first is None:
            tables[source] = names
        elif {*names} - {*tables[first]} and (lacking := {*tables[first]} - {*names}):
            warn(
                f"obsm[{key!r}] of {source.name} lacks the columns {listing(sorted(lacking), 5)} "
                f"of {first.name}, and has others. They are matched by their order. If that is "
                "wrong, give every input the same columns."
            )
        else:
            orders[source] = np.argsort([(tables[first] + names).index(n) for n in names]).tolist()
    return orders
