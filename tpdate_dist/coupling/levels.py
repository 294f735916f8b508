"""Nested samples of the two slices, from a small one to the whole."""

import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from tpdate_dist.arrays import Ints
from tpdate_dist.coupling.partition import Tree
from tpdate_dist.coupling.problem import Problem

GROWTH = 3
_COARSEST = 600
_DENSE_PAIRS = 1000**2


@dataclass(frozen=True)
class Side:
    """Every `stride`-th cell of a slice in tree order, and the bounds of its clusters."""

    cells: Ints
    bounds: Ints
    stride: int


@dataclass(frozen=True)
class Level:
    source: Side
    target: Side

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.source.cells), len(self.target.cells)

    @property
    def pairs(self) -> int:
        return self.shape[0] * self.shape[1]

    def steps_to(self, finer: "Level") -> tuple[int, int]:
        """This level's cells are every so-manyth of the finer one's, on each side."""
        return self.source.stride // finer.source.stride, self.target.stride // finer.target.stride


def build_levels(problem: Problem, seed: int) -> list[Level]:
    """Coarsest first, each with three times the cells of the one before.

    Striding along the tree stratifies a sample: it has each cell type and region in its true
    share, so its potentials are close to the next level's.
    """
    sides, weights = (problem.source, problem.target), problem.stiffness
    with ThreadPoolExecutor(2) as pool:
        trees = list(pool.map(lambda states: Tree.grow(states, weights, seed), sides))
    strides, dims = [1, 1], len(weights)
    levels = [Level(_side(trees[0], 1, dims), _side(trees[1], 1, dims))]
    if levels[0].pairs <= _DENSE_PAIRS and max(levels[0].shape) <= 5000:
        return levels
    while max(levels[0].shape) > _COARSEST:
        for s, cells in enumerate(levels[0].shape):
            strides[s] *= GROWTH if cells > _COARSEST else 1
        levels.insert(0, Level(*(_side(trees[s], strides[s], dims) for s in (0, 1))))
    return levels


def checksum(level: Level) -> int:
    return zlib.crc32(level.target.cells.tobytes(), zlib.crc32(level.source.cells.tobytes()))


def _side(tree: Tree, stride: int, dims: int) -> Side:
    cells = tree.order[::stride].astype(np.int32)
    # A row weighs every block before it visits a few, so blocks grow with the slice.
    largest = max(256, 7 * dims, int(1.5 * np.sqrt(len(cells))))
    return Side(cells, tree.blocks(stride, largest), stride)
