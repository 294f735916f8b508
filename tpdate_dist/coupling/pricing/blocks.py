"""Clusters of like cells, which a search visits or skips as a whole."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from tpdate_dist.numerics.arrays import Floats, Ints

_OUTLIER_SHARE = 0.005  # This is small, because every row visits the block of outliers.
_CHUNK = 2048


@dataclass(frozen=True)
class Blocks:
    """Block b holds the cells members[bounds[b]:bounds[b + 1]]. The last holds the outliers."""

    members: Ints
    bounds: Ints

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def __getitem__(self, block: int) -> Ints:
        return self.members[self.bounds[block] : self.bounds[block + 1]]

    @classmethod
    def refine(cls, states: Floats, cells: Ints, bounds: Ints, scale: Floats) -> Self:
        """Improve the tree's clusters by one step of k-means.

        A tree's early cuts strand some cells among cells of another kind, where no search would
        look for them. This sends them home, and sets aside as outliers those that fit nowhere.

        Parameters
        ----------
        states : array of shape (all cells, d)
            A slice.
        cells : array of shape (n,)
            The cells to group, in tree order. Members are places in this array.
        bounds
            Cluster b starts as cells[bounds[b]:bounds[b + 1]].
        scale : array of shape (d,)
            Multiplies each column of the states.
        """
        count = len(bounds) - 1
        shares = np.repeat(1 / np.diff(bounds), np.diff(bounds)).astype(np.float32)
        centres = csr_array((shares, cells, bounds), shape=(count, len(states))) @ states
        origin = centres.mean(axis=0)
        centres = ((centres - origin) * scale).astype(np.float32)
        half_norms = np.einsum("ij,ij->i", centres, centres) / 2
        labels, distances = np.empty(len(cells), dtype=np.int64), np.empty(len(cells))
        for start in range(0, len(cells), _CHUNK):
            part = slice(start, start + _CHUNK)
            points = ((states[cells[part]] - origin) * scale).astype(np.float32, copy=False)
            nearness = points @ centres.T
            nearness -= half_norms
            labels[part] = nearness.argmax(axis=1)
            offsets = points - centres[labels[part]]
            distances[part] = np.einsum("ij,ij->i", offsets, offsets)

        sizes = np.maximum(np.bincount(labels, minlength=count), 1)
        usual = np.bincount(labels, distances, count) / sizes
        oddness = distances / np.maximum(usual[labels], 1e-300)
        outliers = max(1, int(_OUTLIER_SHARE * len(cells)))
        labels[np.argpartition(oddness, -outliers)[-outliers:]] = count
        members = np.argsort(labels, kind="stable").astype(np.int32)
        return cls(members, np.unique(np.cumsum([0, *np.bincount(labels)])))

    def labels(self) -> Ints:
        """The block of each cell."""
        labels = np.empty(len(self.members), dtype=np.int64)
        labels[self.members] = np.repeat(np.arange(len(self)), np.diff(self.bounds))
        return labels
