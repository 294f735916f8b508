"""Nested samples of the two slices, from a small one to the whole."""

import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from tpdate_dist.coupling.multiscale.tree import Tree
from tpdate_dist.coupling.pricing.blocks import Blocks
from tpdate_dist.coupling.problem import Problem
from tpdate_dist.numerics.arrays import Floats, Ints

_GROWTH = 3  # So the coarser levels together have half the cells of the whole.
# The network simplex is quick on a coarsest level of so many cells, and on whole slices this small.
_COARSEST, _DENSE_PAIRS, _DENSE_CELLS = 600, 1000**2, 5000
# A block needs several cells an axis for its regression. And as a row screens every block before
# it visits a few, blocks grow with the root of the slice.
_BLOCK, _BLOCK_PER_AXIS, _BLOCK_PER_ROOT = 256, 7, 1.5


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
    """Coarsest first, each with `_GROWTH` times the cells of the one before.

    Striding along the tree stratifies a sample: it has each cell type and region in its true
    share, so its potentials are close to the next level's.
    """
    strides, sizes = [(1, 1)], np.array(problem.shape)
    if sizes.prod() > _DENSE_PAIRS or sizes.max() > _DENSE_CELLS:
        while (sizes > _COARSEST * np.array(strides[0])).any():
            coarser = np.where(sizes > _COARSEST * np.array(strides[0]), _GROWTH, 1) * strides[0]
            strides.insert(0, (int(coarser[0]), int(coarser[1])))

    def sides(states: Floats, own_strides: tuple[int, ...]) -> list[Side]:
        tree = Tree.grow(states, weights, seed)
        return [_side(states, weights, tree, stride) for stride in own_strides]

    weights = problem.metric
    with ThreadPoolExecutor(2) as pool:
        both = pool.map(sides, (problem.source, problem.target), zip(*strides, strict=True))
        return [Level(*pair) for pair in zip(*both, strict=True)]


def checksum(level: Level) -> int:
    return zlib.crc32(level.target.cells.tobytes(), zlib.crc32(level.source.cells.tobytes()))


def _side(states: Floats, weights: Floats, tree: Tree, stride: int) -> Side:
    cells = tree.order[::stride].astype(np.int32)
    largest = max(_BLOCK, _BLOCK_PER_AXIS * len(weights), int(_BLOCK_PER_ROOT * len(cells) ** 0.5))
    scale = np.sqrt(weights).astype(np.float32)
    return Side(cells, Blocks.refine(states, cells, tree.runs(stride, largest), scale), stride)
