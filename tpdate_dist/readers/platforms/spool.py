"""Counts that come in any order, such as gene by gene, sorted by cell through a temporary file."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import h5py
import numpy as np
import pandas as pd
from scipy import sparse

from tpdate_dist.numerics.arrays import Ints
from tpdate_dist.readers.matrices import StoredMatrix, temporary_file

# A run is the entries that are sorted at once, which takes about 50 bytes for each.
RUN_ENTRIES = 1 << 22


class Entries(NamedTuple):
    """Counts, each with its gene's column and its cell's key, which may be any whole number."""

    cells: Ints
    genes: Ints
    counts: Any


class Spool:
    """Sorted runs of entries. Repeated entries add up."""

    def __init__(self, blocks: Iterable[Entries]) -> None:
        self.path = temporary_file(self)
        self.cells: Ints = np.empty(0, np.int64)  # the keys that occur, in rising order
        self.whole = True
        with h5py.File(self.path, "w") as file:
            for number, run in enumerate(_runs(blocks)):
                self._write(file.create_group(str(number)), run)

    def _write(self, group: h5py.Group, run: Entries) -> None:
        rows, cells = pd.factorize(run.cells, sort=True)
        block = sparse.coo_array((run.counts.astype(np.float32), (rows, run.genes))).tocsr()
        group["cells"], group["lengths"] = cells, np.diff(block.indptr)
        group["data"], group["indices"] = block.data, block.indices.astype(np.int32)
        self.cells = np.union1d(self.cells, cells)
        self.whole &= bool(np.all((block.data == np.rint(block.data)) & (abs(block.data) < 2**24)))


class SpooledMatrix:
    """A spool as a matrix, with a row for each of `cells`, which are in rising order."""

    dense = False

    def __init__(self, spool: Spool, cells: Ints, genes: int) -> None:
        self.shape, self._spool = (len(cells), genes), spool
        self._runs: list[tuple[int, StoredMatrix]] = []  # each with its first row
        with h5py.File(spool.path, "r+") as file:
            for key, group in file.items():
                rows = np.searchsorted(cells, group["cells"][:])
                lengths = np.zeros(rows[-1] - rows[0] + 2, np.int32)
                lengths[rows - rows[0] + 1] = group["lengths"][:]
                group["indptr"] = lengths.cumsum(dtype=np.int32)
                run = StoredMatrix(spool.path, key, (len(lengths) - 1, genes), dense=False)
                self._runs.append((int(rows[0]), run))

    def read(self, rows: Ints) -> sparse.csr_array:
        parts = [Entries(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.float32))]
        with h5py.File(self._spool.path, "r") as file:
            for first, run in self._runs:
                start, stop = np.searchsorted(rows, [first, first + run.shape[0]]).tolist()
                if start < stop:
                    block = run.read_from(file, rows[start:stop] - first).tocoo()
                    parts.append(Entries(block.row + start, block.col, block.data))
        cells, genes, counts = _joined(parts)
        counts = counts.astype(np.int32) if self._spool.whole else counts
        return sparse.coo_array((counts, (cells, genes)), (len(rows), self.shape[1])).tocsr()


def _runs(blocks: Iterable[Entries]) -> Iterator[Entries]:
    held: list[Entries] = []
    size = 0
    for block in blocks:
        held.append(block)
        size += len(block.cells)
        if size >= RUN_ENTRIES:
            run, held, size = _joined(held), [], 0
            yield run
    if size:
        yield _joined(held)


def _joined(parts: list[Entries]) -> Entries:
    return Entries(*map(np.concatenate, zip(*parts, strict=True)))
