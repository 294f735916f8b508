"""`Source`, the one form that every reader gives to an input."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from tpdate_dist.interface.errors import InputError, Option, warn
from tpdate_dist.interface.wording import counted, listing
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.readers.files import reading
from tpdate_dist.readers.matrices import Matrix, MemoryMatrix

# The key of `matrices` for an AnnData's .raw, which has genes of its own.
RAW = ".raw"


class Unit(NamedTuple):
    """The unit of a platform's positions, with its size if the files tell that."""

    name: str
    micrometres: float | None


MICROMETRE = Unit("micrometres", 1.0)


@dataclass(frozen=True)
class Values:
    """The matrix in `slot` of an input, with its column for each gene name and its table `var`."""

    slot: str
    matrix: Matrix
    genes: pd.Series
    var: pd.DataFrame

    def columns(self, genes: pd.Index) -> Ints:
        """The matrix's column for each of `genes`, or -1 for one that it lacks."""
        return self.genes.reindex(genes, fill_value=-1).to_numpy()

    def var_of(self, genes: pd.Index) -> pd.DataFrame:
        return self.var.iloc[self.columns(genes)].set_axis(genes)


@dataclass(frozen=True, eq=False)
class Source:
    """One input. Its matrices and obsm entries are opened only when they are called."""

    name: str
    format: str
    obs: pd.DataFrame
    genes: pd.Series  # the matrices' column for each gene name
    matrices: Mapping[str | None, Callable[[], Matrix]]  # X under None, and the layers
    obsm: Mapping[str, Callable[[], Any]]
    paired_by: str | None = None  # the column of obs that follows each cell through the slices
    coordinates_file: str | None = None  # which messages name, if it is a file apart
    var: pd.DataFrame | None = None  # a row for each column of the matrices
    raw_genes: int = 0  # the number of genes in an AnnData's .raw, unless that is being read
    unit: Unit | None = None
    bin_size: int | str | None = None  # the size of its bins, or "cells", if a platform has both
    left_out: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # rows that are no cells
    lists_only_seen: bool = False  # whether it omits the genes that were measured as 0
    uns: Callable[[str], Any] = field(default=lambda key: None)  # gives an entry, without images

    def lacks(self, key: str, remedy: str) -> InputError:
        return InputError(
            f"{self.name} has no obs[{key!r}]. Its obs columns: {listing(self.obs)}. {remedy}"
        )

    def column(self, key: str, remedy: str = "") -> pd.Series:
        """The first column of obs with this name."""
        if key not in self.obs:
            raise self.lacks(key, remedy)
        return self.obs.iloc[:, list(self.obs).index(key)]

    def entry(self, key: str, remedy: str = "") -> Floats:
        """An obsm entry as a (cells, columns) array of numbers."""
        if key not in self.obsm:
            raise InputError(
                f"{self.name} has no obsm[{key!r}]. Its obsm entries: {listing(self.obsm)}. "
                f"{remedy}"
            )
        with reading(self.name, f"obsm[{key!r}]"):
            values = self.obsm[key]()
        cells = self.obs.index
        if isinstance(values, pd.DataFrame) and cells.is_unique and _reordered(values.index, cells):
            values = values.loc[cells]
        return self.numbers(values, f"obsm[{key!r}]")

    def numbers(self, values: Any, slot: str) -> Floats:
        try:
            if isinstance(values, pd.DataFrame):
                values = values.astype("Float64").to_numpy(np.float64, na_value=np.nan)
            values = values.toarray() if sparse.issparse(values) else np.asarray(values)
            if values.dtype != np.float32:
                values = values.astype(np.float64, copy=False)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{self.name}: {slot} holds more than numbers ({error}). Keep only the numbers."
            ) from None
        if values.ndim == 1:
            values = values[:, None]
        if values.ndim != 2 or len(values) != len(self.obs) or not values.size:
            raise InputError(
                f"{self.name}: {slot} has shape {values.shape} for {len(self.obs):,} cells. "
                "Give one row of numbers for each cell."
            )
        return values

    def values(self, features: str | None, layer: str | None) -> Values:
        """The obsm entry `features`, if that names one, and otherwise X or a layer."""
        if features is not None and features != "X":
            entry = self.entry(features, f"Name one, or X, with {Option('features')}.")
            var = pd.DataFrame(index=range(entry.shape[1]))
            return Values(f"obsm[{features!r}]", MemoryMatrix(entry), gene_columns(var.index), var)
        layer = RAW if RAW in self.matrices else layer
        slot = {None: "X", RAW: RAW}.get(layer, f"layers[{layer!r}]")
        if layer not in self.matrices:
            raw = f" Its .raw is read with {Option('layer', 'raw')}." if self.raw_genes else ""
            raise InputError(
                f"{self.name} has no {slot}. Its layers: {listing(filter(None, self.matrices))}. "
                f"Name one with {Option('layer')}, or an obsm entry with "
                f"{Option('features')}.{raw}"
            )
        with reading(self.name, slot):
            matrix = self.matrices[layer]()
        if matrix.shape[0] != len(self.obs) or not 0 <= self.genes.max() < matrix.shape[1]:
            raise InputError(
                f"{self.name}: {slot} has shape {matrix.shape} for {len(self.obs):,} cells and "
                f"{len(self.genes):,} genes. Give an obsm entry with {Option('features')}, or "
                "mend the file."
            )
        var = pd.DataFrame(index=range(matrix.shape[1])) if self.var is None else self.var
        return Values(slot, matrix, self.genes, var)

    def refuse_or_drop(self, slot: str, rows: Ints, drop: bool) -> None:
        """Refuse the cells at `rows`, whose `slot` is unusable, or warn that they are left out."""
        if not len(rows):
            return
        problem = (
            f"{self.name}: {slot} has missing, NaN or infinite values in "
            f"{counted(len(rows), 'cell')}, first in {str(self.obs.index[rows.min()])!r}."
        )
        if not drop:
            option = Option("drop_invalid", True)
            raise InputError(f"{problem} Mend them, or leave those cells out with {option}.")
        warn(f"{problem} Those cells are left out.")


def _reordered(names: pd.Index, cells: pd.Index) -> bool:
    return len(names) == len(cells) and not names.equals(cells) and cells.isin(names).all()


def in_memory(values: Any) -> Matrix:
    if isinstance(values, pd.DataFrame):
        values = values.to_numpy()
    return MemoryMatrix(values.tocsr() if sparse.issparse(values) else values)


def gene_columns(names: Iterable[object]) -> pd.Series:
    """Each name's column. A repeated name stays a gene of its own: A, A-1, A-2."""
    given = [str(name) for name in names]
    taken, columns = set(given), dict[str, int]()
    for column, name in enumerate(given):
        unique, repeat = name, 0
        while unique in columns or (repeat and unique in taken):
            repeat += 1
            unique = f"{name}-{repeat}"
        columns[unique] = column
    return pd.Series(columns, dtype=np.int64)
