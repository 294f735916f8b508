"""An order of the cells that keeps like cells together, and the split of rows into shards."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numba import njit

from tpdate_dist.arrays import Floats, Ints

_LEAF = 128
_SAMPLE = 384


@dataclass(frozen=True)
class Tree:
    """Repeated bisection by 2-means. At `cuts[c]` of `order`, `sizes[c]` cells were divided."""

    order: Ints
    cuts: Ints
    sizes: Ints

    @classmethod
    def grow(cls, states: Floats, weights: Floats, seed: int) -> Self:
        """Bisect under the squared distance Σ_d weights[d] (x_d − y_d)²."""
        order = np.random.default_rng(seed).permutation(len(states))
        points = np.ascontiguousarray(states, dtype=np.float32).view()
        # Read-only and writable arrays would each be compiled for.
        points.flags.writeable = False
        cuts, sizes = _bisect(points, np.sqrt(weights).astype(np.float32), order)
        return cls(order, cuts, sizes)

    def blocks(self, stride: int, largest: int) -> Ints:
        """Bounds, within order[::stride], of clusters of at most about `largest` cells."""
        cuts = np.concatenate([[0, len(self.order)], self.cuts[self.sizes > largest * stride]])
        return np.unique(-(-cuts // stride))


def deal(loads: Floats, shards: int) -> Ints:
    """A shard for each block, heaviest block first, so that the shards' loads are even."""
    owners = np.empty(len(loads), dtype=np.int64)
    totals = np.zeros(shards)
    for block in np.argsort(-loads, kind="stable"):
        owners[block] = totals.argmin()
        totals[owners[block]] += loads[block]
    return owners


@njit(cache=True, nogil=True, fastmath=True)
def _bisect(points: Floats, scale: Floats, order: Ints) -> tuple[Ints, Ints]:
    """Rearrange `order` in place."""
    cuts, sizes = [0], [len(order)]
    pending = [(0, len(order))]
    heights = np.empty(len(order), dtype=np.float32)
    spare = np.empty_like(order)
    while pending:
        start, stop = pending.pop()
        size = stop - start
        if size <= _LEAF:
            continue
        cells = order[start:stop]
        normal, threshold = _dividing_plane(points, scale, cells[:_SAMPLE])
        below = 0
        for i in range(size):
            heights[i] = _dot(points[cells[i]], normal)
            below += heights[i] < threshold
        if min(below, size - below) < size // 8:
            # Splitting off a few outliers at a time would make the tree deep.
            threshold = np.median(heights[:size])
            below = int(np.sum(heights[:size] < threshold))
        if min(below, size - below) < size // 8:
            below = size // 2
        else:
            low, high = 0, below
            for i in range(size):
                if heights[i] < threshold:
                    spare[low], low = cells[i], low + 1
                else:
                    spare[high], high = cells[i], high + 1
            for i in range(size):
                cells[i] = spare[i]
        cuts.append(start + below)
        sizes.append(size)
        pending.append((start, start + below))
        pending.append((start + below, stop))
    return np.array(cuts), np.array(sizes)


@njit(cache=True, nogil=True, fastmath=True)
def _dividing_plane(points: Floats, scale: Floats, cells: Ints) -> tuple[Floats, float]:
    """Three power iterations towards the widest direction, then three steps of 2-means."""
    count, dims = len(cells), len(scale)
    mean = np.zeros(dims, dtype=np.float32)
    for i in range(count):
        for d in range(dims):
            mean[d] += points[cells[i], d] / np.float32(count)
    sample = np.empty((count, dims), dtype=np.float32)
    normal = np.zeros(dims, dtype=np.float32)
    for i in range(count):
        for d in range(dims):
            sample[i, d] = (points[cells[i], d] - mean[d]) * scale[d]
            normal[d] += sample[i, d] ** 2

    threshold = 0.0
    for step in range(6):
        pull = np.zeros(dims, dtype=np.float32)
        above = 0
        for i in range(count):
            height = _dot(sample[i], normal)
            above += height > threshold
            weight = np.float32(height if step < 3 else height > threshold)
            for d in range(dims):
                pull[d] += weight * sample[i, d]
        length = np.sqrt(np.sum(pull.astype(np.float64) ** 2))
        if length == 0 or above == 0 or above == count:
            break
        for d in range(dims):
            normal[d] = pull[d] / length
        if step >= 3:
            # The sample is centred, so the two means are pull / above and −pull / the rest.
            threshold = length * (1 / above - 1 / (count - above)) / 2
    normal *= scale
    return normal, threshold + _dot(mean, normal)


@njit(inline="always")
def _dot(x: Floats, y: Floats) -> float:
    total = np.float32(0)
    for d in range(len(x)):
        total += x[d] * y[d]
    return total  # type: ignore[return-value]
