"""One pass over a slice's matrix, which gathers all that the later checks need to know of it."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tpdate_dist.numerics.arrays import Bools, Floats, Ints
from tpdate_dist.readers.matrices import Chunk

# The usual normalisations give at most a million, whose logarithm to base 2 is 20.
LARGEST_LOG = 20


@dataclass(frozen=True)
class Scan:
    """`finite`, `undefined` and `digest` describe all cells, and the rest only those kept."""

    finite: Bools  # (cells,) whether all the values of a cell are finite
    undefined: Ints  # (genes,) the number of cells in which a gene is NaN
    digest: bytes  # of the values, whatever their format and the size of the chunks
    detected: Ints  # (genes,) the cells in which a gene exceeds 0, or its minimum if that is less
    totals: Floats  # (kept cells,)
    sums: Floats  # (genes,)
    squares: Floats  # (genes,) the sums of squares
    lowest: float  # at most 0
    highest: float  # at least 0
    negative: int  # the number of negative values
    whole: bool  # whether all values are whole numbers
    # If the values look logged: `totals` and `sums` with the logarithm undone.
    unlogged: tuple[Floats, Floats] | None


def scan(chunks: Sequence[Chunk], usable: Bools) -> Scan:
    """Read every chunk once. A cell is kept if it is `usable` and its values are finite."""
    genes = len(chunks[0].columns)
    sums, squares, unlogged_sums = np.zeros((3, genes))
    minima: Floats = np.zeros(genes)
    undefined, at_minimum = np.zeros((2, genes), int)
    highest, negative, whole, done = 0.0, 0, True, 0
    finite, totals, unlogged_totals = [], [], []
    # Each array of CSR has a digest of its own, so that the chunks' borders do not show.
    digests = [hashlib.sha256() for _ in range(3)]
    for chunk in chunks:
        block = chunk.read()
        lengths, columns = np.diff(block.indptr).astype(np.int32), block.indices.astype(np.int32)
        for digest, part in zip(digests, (lengths, columns, block.data), strict=True):
            digest.update(part.data)
        block.data = block.data.astype(np.float64)
        total = block @ np.ones(genes)
        finite.append(np.isfinite(total))
        keep = finite[-1] & usable[done : done + len(total)]
        done += len(total)
        if not keep.all():
            undefined += np.bincount(block.indices[np.isnan(block.data)], minlength=genes)
            block = block[keep]
        totals.append(total[keep])
        negative += int(np.count_nonzero(block.data < 0))
        minima, at_minimum = _running_minima(minima, at_minimum, block, signed=negative > 0)
        highest = max(highest, float(block.data.max(initial=0)))
        whole = whole and np.array_equal(block.data, np.rint(block.data))
        ones = np.ones(block.shape[0])
        sums += ones @ block
        if logged := not whole and not negative and highest <= LARGEST_LOG:
            unlogged = block.expm1()
            unlogged_totals.append(unlogged @ np.ones(genes))
            unlogged_sums += ones @ unlogged
        block.data **= 2
        squares += ones @ block
    content = b"".join(digest.digest() for digest in digests)
    detected = sum(map(len, totals)) - at_minimum
    return Scan(
        np.concatenate(finite), undefined, content, detected, np.concatenate(totals), sums, squares,
        float(minima.min()), highest, negative, whole,
        (np.concatenate(unlogged_totals), unlogged_sums) if logged else None,
    )  # fmt: skip


def _running_minima(
    before: Floats, cells: Ints, block: sparse.csr_array, *, signed: bool
) -> tuple[Floats, Ints]:
    """Each gene's minimum so far, but at most 0, and the number of `cells` that have that value.

    Scaling turns a gene's zeros into its minimum, so those are the cells that do not express it.
    """
    minima, genes = before.copy(), block.shape[1]
    found = block.shape[0] - np.bincount(block.indices, minlength=genes)
    if signed:
        np.minimum.at(minima, block.indices, block.data)
        lowest = block.indices[block.data == minima[block.indices]]
        found = np.where(minima < 0, np.bincount(lowest, minlength=genes), found)
    return minima, np.where(minima == before, cells, 0) + found
