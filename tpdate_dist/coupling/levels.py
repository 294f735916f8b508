"""Nested samples of the two slices, from a small one to the whole."""

import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from tpdate_dist.arrays import Floats, Ints
from tpdate_dist.coupling.blocks import Blocks
from tpdate_dist.coupling.partition import Tree
from tpdate_dist.coupling.problem import Problem

GROWTH = 3
_COARSEST = 600
_DENSE_PAIRS, _DENSE_CELLS = 1000**2, 5000


@dataclass(frozen=True)
class Side:
    """Every `stride`-th cell of a slice in tree order, and the blocks of their places."""

    cells: Ints
    blocks: Blocks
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
    strides, sizes = [(1, 1)], np.array(problem.shape)
    if sizes.prod() > _DENSE_PAIRS or sizes.max() > _DENSE_CELLS:
        while (sizes > _COARSEST * np.array(strides[0])).any():
            coarser = np.where(sizes > _COARSEST * np.array(strides[0]), GROWTH, 1) * strides[0]
            strides.insert(0, (int(coarser[0]), int(coarser[1])))

    def sides(states: Floats, own_strides: tuple[int, ...]) -> list[Side]:
        tree = Tree.grow(states, weights, seed)
        return [_side(states, weights, tree, stride) for stride in own_strides]

    weights = problem.stiffness
    with ThreadPoolExecutor(2) as pool:
        both = pool.map(sides, (problem.source, problem.target), zip(*strides, strict=True))
        return [Level(*pair) for pair in zip(*both, strict=True)]


def checksum(level: Level) -> int:
    return zlib.crc32(level.target.cells.tobytes(), zlib.crc32(level.source.cells.tobytes()))


def _side(states: Floats, weights: Floats, tree: Tree, stride: int) -> Side:
    cells = tree.order[::stride].astype(np.int32)
    # A row weighs every block before it visits a few, so blocks grow with the slice.
    largest = max(256, 7 * len(weights), int(1.5 * np.sqrt(len(cells))))
    scale = np.sqrt(weights).astype(np.float32)
    return Side(cells, Blocks.refine(states, cells, tree.runs(stride, largest), scale), stride)
