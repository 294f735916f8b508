"""Cells × genes matrices, wherever they lie, read a few rows at a time as CSR."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import h5py
import numpy as np
from scipy import sparse

from tpdate_dist.numerics.arrays import Ints
from tpdate_dist.readers.files import open_store

# The most values of a dense or CSC matrix that are in memory at once.
BLOCK_VALUES = 1 << 24


class Matrix(Protocol):
    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def dense(self) -> bool: ...

    def read(self, rows: Ints) -> sparse.csr_array:
        """The given rows, which are in rising order, in the matrix's own type."""


@dataclass(frozen=True)
class MemoryMatrix:
    """A NumPy, Dask or CSR array of this process. It is never written to."""

    values: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    @property
    def dense(self) -> bool:
        return not sparse.issparse(self.values)

    def read(self, rows: Ints) -> sparse.csr_array:
        block = self.values[rows]
        return _canonical(block.compute() if hasattr(block, "compute") else block)


@dataclass(frozen=True)
class StoredMatrix:
    """A dense array or a CSR group at `key` in a store. Any process can read it from this."""

    url: str
    key: str
    shape: tuple[int, int]
    dense: bool

    def read(self, rows: Ints) -> sparse.csr_array:
        with open_store(self.url) as root:
            return self.read_from(root, rows)

    def read_from(self, root: Any, rows: Ints) -> sparse.csr_array:
        # The rows may be scattered among those of other slices. To bound the memory, they are read
        # in spans that are no longer than the number of rows asked for.
        window = (rows - rows[0]) // max(len(rows), 256)
        node, blocks = root[self.key], []
        for part in np.split(rows, np.flatnonzero(np.diff(window)) + 1):
            start, stop = int(part[0]), int(part[-1]) + 1
            span = node[start:stop] if self.dense else _span(node, start, stop, self.shape[1])
            blocks.append(_canonical(span if len(part) == stop - start else span[part - start]))
        return blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr")


class BandedMatrix:
    """A stored CSC matrix, rewritten once into a temporary file as CSR bands of columns.

    Reading rows straight from CSC would scan the whole matrix for every chunk.
    """

    dense = False

    def __init__(self, node: Any, shape: tuple[int, int]) -> None:
        self.shape = shape
        path = temporary_file(self)
        starts = np.flatnonzero(np.diff(node["indptr"][:-1] // BLOCK_VALUES, prepend=-1)).tolist()
        self._bands = []
        with h5py.File(path, "w") as file:
            for start, stop in zip(starts, [*starts[1:], shape[1]], strict=True):
                band = _span(node, start, stop, shape[0]).T.tocsr()
                for part in ("data", "indices", "indptr"):
                    file[f"{start}/{part}"] = getattr(band, part)
                self._bands.append(StoredMatrix(path, str(start), band.shape, dense=False))

    def read(self, rows: Ints) -> sparse.csr_array:
        with h5py.File(self._bands[0].url, "r") as file:
            return sparse.hstack([band.read_from(file, rows) for band in self._bands], format="csr")


@dataclass(frozen=True)
class Chunk:
    """Some rows of a matrix. `columns` has the matrix's column for each gene.

    A gene reads as zeros if its column is -1, which says that it was not measured, or lies beyond
    the matrix's last, which says that it was measured and never seen.
    """

    matrix: Matrix
    rows: Ints
    columns: Ints

    def read(self) -> sparse.csr_array:
        """The values (rows, genes) in float32, as a copy that the caller may change."""
        block = self.read_exactly()
        if block.dtype != np.float32:
            with np.errstate(over="ignore"):  # what overflows is refused later, as infinite
                block.data = block.data.astype(np.float32)
            block.eliminate_zeros()
        return block

    def read_exactly(self) -> sparse.csr_array:
        """The same values in the matrix's own type."""
        block = self.matrix.read(self.rows)
        if np.array_equal(self.columns, np.arange(block.shape[1])):
            return block
        block.resize((len(self.rows), max(block.shape[1], int(self.columns.max())) + 1))
        return _canonical(block[:, self.columns])

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process is sent where to find these rows, or else only these rows."""
        if isinstance(self.matrix, StoredMatrix):
            return Chunk, (self.matrix, self.rows, self.columns)
        own = MemoryMatrix(self.matrix.read(self.rows))
        return Chunk, (own, np.arange(len(self.rows)), self.columns)


def chunks(matrix: Matrix, rows: Ints, columns: Ints, cells: int) -> Sequence[Chunk]:
    """Cut `rows` into chunks of `cells` rows, or fewer of a wide dense matrix."""
    if matrix.dense:
        cells = min(cells, max(BLOCK_VALUES // matrix.shape[1], 1))
    return [Chunk(matrix, rows[at : at + cells], columns) for at in range(0, len(rows), cells)]


def temporary_file(owner: object) -> str:
    """The path for an HDF5 file that is deleted together with its `owner`."""
    folder = tempfile.mkdtemp(prefix="tpdate-")
    weakref.finalize(owner, shutil.rmtree, folder, ignore_errors=True)
    return os.path.join(folder, "matrix.h5")


def _span(node: Any, start: int, stop: int, width: int) -> sparse.csr_array:
    """Rows start:stop of a stored CSR group."""
    pointers = np.asarray(node["indptr"][start : stop + 1], dtype=np.int64)
    entries = slice(int(pointers[0]), int(pointers[-1]))
    parts = (_numeric(node["data"][entries]), node["indices"][entries], pointers - pointers[0])
    block = sparse.csr_array(sparse.csr_matrix(parts, shape=(stop - start, width)))
    block.check_format(full_check=True)  # scipy trusts its indices, and would crash on bad ones
    return block


def _numeric(values: Any) -> Any:
    """Whole numbers and float64 keep their type, and all else becomes float32."""
    kind, size = values.dtype.kind, values.dtype.itemsize
    kept = kind in "iu" or (kind == "f" and size == 8)
    with np.errstate(over="ignore"):
        return values.astype(values.dtype.newbyteorder("=") if kept else np.float32, copy=False)


def _canonical(block: Any) -> sparse.csr_array:
    """One form for equal values: sorted columns, no repeats and no stored zeros."""
    if sparse.issparse(block):
        block = _numeric(sparse.csr_array(block))
        block.sum_duplicates()
        block.eliminate_zeros()
        return block
    block = _numeric(np.asarray(block))
    filled = block != 0
    columns = np.broadcast_to(np.arange(block.shape[1], dtype=np.int32), block.shape)[filled]
    pointers = np.concatenate([[0], filled.sum(axis=1).cumsum()]).astype(np.int32)
    return sparse.csr_array((block[filled], columns, pointers), shape=block.shape)
