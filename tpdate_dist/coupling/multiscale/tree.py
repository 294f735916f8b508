"""An order of the cells that keeps like cells together, and the split of rows into shards."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tpdate_dist.numerics import compiled
from tpdate_dist.numerics.arrays import Floats, Ints

_LEAF = 128  # A part of this size is not cut again. Every block of `levels` is larger.
_SAMPLE = 384  # A cut is placed from this many cells, as it need only be roughly right.
_SMALLEST_PART = 8  # A cut leaves 1/8 or more on each side, or outliers would make the tree deep.


@dataclass(frozen=True)
class Tree:
    """A slice cut in two by 2-means, again and again.

    order: (n,) the cells, so arranged that every part is one run of them.
    divided: (n,) the size of the part that was cut just before each place, or 0 if none was.
    """

    order: Ints
    divided: Ints

    @classmethod
    def grow(cls, states: Floats, weights: Floats, seed: int) -> Self:
        """Bisect `states` (n, d) under the squared distance Σ_d weights[d] (x_d − y_d)²."""
        order = np.random.default_rng(seed).permutation(len(states))
        points = np.ascontiguousarray(states, dtype=np.float32).view()
        # Numba would compile once for read-only arrays and once more for writable ones.
        points.flags.writeable = False
        divided = np.zeros_like(order)
        # Only the weights' ratios matter, and float32 must hold fourth powers of the distances.
        scale = np.sqrt(weights / ((weights @ points[:_SAMPLE].var(axis=0, dtype=float)) or 1))
        work = np.empty((_SAMPLE + 3, len(scale)), np.float32)
        scratch = np.empty(len(order), np.float32), np.empty_like(order), work
        _bisect(points, scale.astype(np.float32), order, divided, scratch)
        return cls(order, divided)

    def runs(self, stride: int, largest: int) -> Ints:
        """Bounds, within order[::stride], of clusters of at most about `largest` cells."""
        cuts = np.flatnonzero(self.divided > largest * stride)
        return np.unique(-(-np.r_[0, cuts, len(self.order)] // stride))


def assign_blocks(loads: Floats | Ints, shards: int) -> Ints:
    """A shard for each block, heaviest block first, so that the shards' loads are even."""
    owners = np.empty(len(loads), dtype=np.int64)
    totals = np.zeros(shards)
    for block in np.argsort(-loads, kind="stable"):
        owners[block] = totals.argmin()
        totals[owners[block]] += loads[block]
    return owners


@compiled.kernel(fastmath=True)
def _bisect(
    points: Floats, scale: Floats, order: Ints, divided: Ints, scratch: tuple[Floats, Ints, Floats]
) -> None:
    """Cut depth first. The part that begins at `start` ends at the next cut."""
    heights, spare, work = scratch
    start, normal = 0, work[0]
    while start < len(order):
        size = 1
        while start + size < len(order) and divided[start + size] == 0:
            size += 1
        if size <= _LEAF:
            start += size
            continue
        cells = order[start : start + size]
        threshold = _dividing_plane(points, scale, cells[:_SAMPLE], work)
        for i in range(size):
            heights[i] = _dot(points[cells[i]], normal)
        below = _count_below(heights[:size], threshold)
        if min(below, size - below) < size // _SMALLEST_PART:
            # The cut is too uneven, so the median takes its place.
            threshold = _middle(heights[:_LEAF])
            below = _count_below(heights[:size], threshold)
        if min(below, size - below) < size // _SMALLEST_PART:
            below = size // 2  # The cells are tied, so any half of them will do.
        else:
            low, high = 0, below
            for i in range(size):
                if heights[i] < threshold:
                    spare[low], low = cells[i], low + 1
                else:
                    spare[high], high = cells[i], high + 1
            for i in range(size):
                cells[i] = spare[i]
        divided[start + below] = size


@compiled.subroutine(fastmath=True)
def _dividing_plane(points: Floats, scale: Floats, cells: Ints, work: Floats) -> float:
    """Three power iterations towards the widest direction, then three steps of 2-means.

    Return the plane's offset, and leave its normal in the first row of `work`.
    """
    count, dims = len(cells), len(scale)
    normal, mean, pull, sample = work[0], work[1], work[2], work[3:]
    for d in range(dims):
        normal[d] = mean[d] = 0
    for i in range(count):
        for d in range(dims):
            mean[d] += points[cells[i], d] / np.float32(count)
    for i in range(count):
        for d in range(dims):
            sample[i, d] = (points[cells[i], d] - mean[d]) * scale[d]
            normal[d] += sample[i, d] * sample[i, d]

    threshold = 0.0
    for step in range(6):
        for d in range(dims):
            pull[d] = 0
        above = 0
        for i in range(count):
            height = _dot(sample[i], normal)
            above += height > threshold
            weight = np.float32(height if step < 3 else height > threshold)
            for d in range(dims):
                pull[d] += weight * sample[i, d]
        length = np.sqrt(_dot(pull, pull))
        if length == 0 or above == 0 or above == count:
            break
        for d in range(dims):
            normal[d] = pull[d] / length
        if step >= 3:
            # The sample is centred, so the two means are pull / above and −pull / the rest.
            threshold = length * (1 / above - 1 / (count - above)) / 2
    for d in range(dims):
        normal[d] *= scale[d]
    return threshold + _dot(mean, normal)


@compiled.subroutine()
def _count_below(values: Floats, threshold: float) -> int:
    count = 0
    for value in values:
        count += value < threshold
    return count


@compiled.subroutine()
def _middle(values: Floats) -> float:
    """The median of a few values. Compiling NumPy's would take longer than a small solve."""
    middle = -np.inf
    for value in values:
        if value > middle and 2 * _count_below(values, np.float64(value)) <= len(values):
            middle = value
    return middle


@compiled.subroutine(fastmath=True)
def _dot(x: Floats, y: Floats) -> float:
    total = np.float32(0)
    for d in range(len(x)):
        total += x[d] * y[d]
    return total  # type: ignore[return-value]
