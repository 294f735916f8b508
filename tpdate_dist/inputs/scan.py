"""One pass over a slice's matrix, before any heavy work: its faults, its digest and its ranges."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tpdate_dist.numerics.arrays import Bools, Floats, Ints
from tpdate_dist.readers.matrices import Chunk

# log2 of a million, the largest value that the usual normalisations can give after a logarithm.
LARGEST_LOG = 20
# Fractions either side of LARGEST_LOG are of one kind unless their peaks differ by this factor.
_BORDERLINE = 3
# Over half of all z-scores are negative. Subtracting a background leaves less than this share.
_SCALED_SHARE = 0.1
# So few genes can all rise or fall together, which says nothing of how they were treated.
_FEW_GENES = 5
# Cells were scaled to one total if theirs differ by less than this share, which rounding explains.
_EVEN = 0.02
# Slices' totals differ visibly by the first factor. Where cells have no one total, as after a
# choice of genes, the median gene must differ by the second, which biology seldom reaches.
_OTHER_TOTAL, _OTHER_LEVEL = 1.1, 2


@dataclass(frozen=True)
class Scan:
    """All but `finite`, `undefined` and `digest` speak only of the cells that are kept."""

    finite: Bools  # (cells,)
    undefined: Ints  # (genes,) the cells in which a gene is NaN
    detected: Ints  # (genes,) those in which it is above 0, or above its least scaled value
    totals: Floats  # (kept cells,)
    sums: Floats  # (genes,)
    squares: Floats  # (genes,)
    lowest: float
    highest: float
    negative: int  # how many values
    whole: bool
    digest: bytes
    # With the logarithm undone, if the values may be logged: the cells' totals and the genes' sums.
    unlogged: tuple[Floats, Floats] | None = None

    @property
    def kind(self) -> str:
        return kind_of([self])


def scan(chunks: Sequence[Chunk], usable: Bools) -> Scan:
    """Read every chunk once. A cell is kept if it is `usable` and its values are finite."""
    genes = len(chunks[0].columns)
    sums, squares = np.zeros(genes), np.zeros(genes)
    undefined = np.zeros(genes, int)
    floor: tuple[Floats, Ints] = (np.zeros(genes), np.zeros(genes, int))
    lowest, highest, negative, whole = 0.0, 0.0, 0, True
    finite, totals, done = [], [], 0
    unlogged_totals, unlogged_sums = [], np.zeros(genes)
    # One digest for each part of CSR, so that the result does not depend on the chunks' size.
    digests = [hashlib.sha256() for _ in range(3)]
    for chunk in chunks:
        block = chunk.read()
        parts = (np.diff(block.indptr).astype(np.int32), block.indices.astype(np.int32), block.data)
        for digest, part in zip(digests, parts, strict=True):
            digest.update(part.data)
        block = block.astype(np.float64)
        total = block @ np.ones(genes)
        finite.append(np.isfinite(total))
        keep = finite[-1] & usable[done : done + len(total)]
        done += len(total)
        if not keep.all():
            undefined += np.bincount(block.indices[np.isnan(block.data)], minlength=genes)
            block = block[keep]
        floor = _lowered(floor, block)
        negative += int(np.sum(block.data < 0))
        totals.append(total[keep])
        lowest = min(lowest, block.data.min(initial=0))
        highest = max(highest, block.data.max(initial=0))
        whole = whole and np.array_equal(block.data, np.rint(block.data))
        ones = np.ones(block.shape[0])
        sums += ones @ block
        if not whole and lowest == 0 and highest <= LARGEST_LOG:
            unlogged = block.expm1()
            unlogged_totals.append(unlogged @ np.ones(genes))
            unlogged_sums += ones @ unlogged
        block.data **= 2
        squares += ones @ block
    content = b"".join(digest.digest() for digest in digests)
    detected = sum(map(len, totals)) - floor[1]
    logged = not whole and lowest == 0 and highest <= LARGEST_LOG
    return Scan(
        np.concatenate(finite), undefined, detected, np.concatenate(totals), sums, squares,
        float(lowest), float(highest), negative, whole, content,
        (np.concatenate(unlogged_totals), unlogged_sums) if logged else None,
    )  # fmt: skip


def _lowered(floor: tuple[Floats, Ints], block: sparse.csr_array) -> tuple[Floats, Ints]:
    """Each gene's least value so far, but at most 0, and the number of cells that have it."""
    genes, (before, cells) = block.shape[1], floor
    least, below = before.copy(), block.data < 0
    columns, values = block.indices[below], block.data[below]
    np.minimum.at(least, columns, values)
    zeros = block.shape[0] - np.bincount(block.indices, minlength=genes)
    lowest = np.bincount(columns[values == least[columns]], minlength=genes)
    return least, np.where(least == before, cells, 0) + np.where(least < 0, lowest, zeros)


def kind_of(scans: Sequence[Scan]) -> str:
    """Negative values mean "scaled", only small fractions "log", and all else "counts"."""
    if any(found.lowest < 0 for found in scans):
        return "scaled"
    if all(found.whole for found in scans) or any(found.highest > LARGEST_LOG for found in scans):
        return "counts"
    return "log"


def disagree(one: Scan, other: Scan) -> bool:
    """Whether two slices are plainly of different kinds, not just either side of LARGEST_LOG."""
    low, high = sorted([one.highest, other.highest])
    borderline = not (one.whole or other.whole) and high < _BORDERLINE * low
    return one.kind != other.kind and not (borderline and "scaled" not in (one.kind, other.kind))


def disagree_in_one_input(one: Scan, other: Scan) -> bool:
    """The same for slices that were most likely treated together, so that it takes more proof."""
    if not disagree(one, other) or not (one.detected.any() and other.detected.any()):
        return False
    genes = len(one.sums)
    if genes <= _FEW_GENES:
        return one.whole != other.whole
    scaled = [found for found in (one, other) if found.kind == "scaled"]
    return all(found.negative > _SCALED_SHARE * genes * len(found.totals) for found in scaled)


def level_ratio(one: Scan, other: Scan, *, by_genes: bool) -> float | None:
    """How many times higher `other` was scaled than `one` before the logarithm, if that is plain.

    It is if each slice's cells all have one total. Otherwise, `by_genes`, most genes must show it.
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


def moments(scans: Sequence[Scan]) -> tuple[Floats, Floats]:
    """Each gene's mean and variance over the kept cells of all `scans`; 0 for a constant gene."""
    cells = sum(len(found.totals) for found in scans)
    mean = np.sum([found.sums for found in scans], axis=0) / cells
    variance = np.sum([found.squares for found in scans], axis=0) / cells - mean**2
    return mean, np.where(variance > 1e-11 * mean**2, variance, 0)
