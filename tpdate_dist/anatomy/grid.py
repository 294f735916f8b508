"""A grid of voxels over the tissue, and which cell each place belongs to."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay, KDTree

from tpdate_dist.anatomy.stack import SPARSEST, Stack, spacings
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.prediction.columns import label_column
from tpdate_dist.prediction.predict import Carried
from tpdate_dist.runs.run import Run

# In spacings of the cells there. Cells at random leave a wider gap hardly ever, so that is a hole.
_HOLE = 4
_RIM = 0.5  # How far the tissue reaches beyond a cell, likewise.
_LONGEST = 1_000_000  # voxels along one axis


@dataclass(frozen=True, eq=False)
class Grid:
    """`shape` voxels of one `size`, the first with its centre at `origin`. Each is for z, y, x."""

    origin: Floats
    size: Floats
    shape: tuple[int, ...]

    @classmethod
    def over(cls, stack: Stack, size: Floats, bottom: float, top: float) -> Self:
        """The fewest voxels that cover the tissue between two heights, centred on it."""
        low, high = np.column_stack([[bottom, top], stack.corners[:, ::-1]])
        shape = np.maximum(np.ceil((high - low) / size - 1e-6), 1)
        if shape.max() > _LONGEST:
            raise InputError(
                f"Voxels of {size.min():g} would lie {shape.max():.3g} in a row, too many for any "
                f"disk. Give a larger {Option('size')}, in the units of x and y."
            )
        return cls((low + high - (shape - 1) * size) / 2, size, tuple(int(n) for n in shape))

    @property
    def heights(self) -> list[float]:
        return (self.origin[0] + self.size[0] * np.arange(self.shape[0])).tolist()

    def centres(self, rows: slice, columns: slice) -> Floats:
        """x and y (n, 2) of a tile of a plane, row by row."""
        y, x = (
            self.origin[axis] + self.size[axis] * np.arange(*own.indices(self.shape[axis]))
            for axis, own in ((1, rows), (2, columns))
        )
        return np.column_stack([np.tile(x, len(y)), np.repeat(y, len(x))])


class Footprint:
    """Where the cells at `positions` (n, 2) make tissue: between near cells, and just around each.

    It is an alpha shape whose scale follows the cells' density, so sparse tissue stays whole and a
    ventricle stays open.
    """

    def __init__(self, positions: Floats) -> None:
        self._tree, self._centre, spacing = KDTree(positions), positions[0], spacings(positions)
        self._spacing = np.minimum(spacing, SPARSEST * np.median(spacing))
        self._triangles = None
        if len(positions) > 3 and spacing.any():
            # Qhull needs points in general position, which spots on a lattice are not.
            noise = np.random.default_rng(0).normal(0, 1e-3 * spacing.mean(), positions.shape)
            self._triangles = Delaunay(positions - self._centre + noise)
            corners = self._triangles.simplices
            sides = np.linalg.norm(positions[corners] - positions[np.roll(corners, 1, 1)], axis=2)
            solid = sides.max(axis=1) <= _HOLE * np.median(self._spacing[corners], axis=1)
            self._solid = np.append(solid, False)

    def owners(self, places: Floats) -> Ints:
        """The nearest cell of each of the `places` (m, 2), or −1 outside the tissue."""
        reach = _HOLE * self._spacing.max()
        distances, nearest = self._tree.query(places, distance_upper_bound=reach)
        inside = distances <= _RIM * np.append(self._spacing, 0)[nearest]
        if self._triangles is not None:
            unsure = ~inside & np.isfinite(distances)
            around = self._triangles.find_simplex(places[unsure] - self._centre)
            inside[unsure] = self._solid[around]
        return np.where(inside, nearest, -1)


@dataclass(frozen=True)
class Labels:
    """The `names` in one column over all fitted slices. The first has the code 1, and none 0."""

    key: str | None
    names: list[str]

    @classmethod
    def of(cls, run: Run, key: str | None) -> Self:
        columns = (label_column(run, piece, key) for piece in run.slices.fitted)
        return cls(key, sorted({name for column in columns for name in column.categories}))

    @property
    def dtype(self) -> np.dtype:
        return np.min_scalar_type(len(self.names))

    def codes(self, run: Run, parts: Sequence[Carried]) -> Ints:
        found = []
        for part in parts:
            column = label_column(run, run.slices.fitted[part.cells.index], self.key)
            codes = np.append(pd.Index(self.names).get_indexer(column.categories) + 1, 0)
            found.append(codes[column.codes[part.cells.rows]])
        return np.concatenate(found).astype(self.dtype)


def file_names(names: Iterable[str]) -> list[str]:
    """A name for each that any file system takes, and that differs by more than its case."""
    found: dict[str, str] = {}
    for name in names:
        safe = stem = re.sub(r"[^\w+-]+", "_", name).strip("_")[:50] or "label"
        number = 1
        while safe.lower() in found:
            safe = f"{stem}-{(number := number + 1)}"
        found[safe.lower()] = safe
    return list(found.values())
