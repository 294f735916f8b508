"""Levels are nested samples of the two slices. Each passes a warm start to the next."""

import io
import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from tpdate_dist.coupling.multiscale.tree import Tree
from tpdate_dist.coupling.pricing.blocks import Blocks
from tpdate_dist.coupling.problem import Atoms, Problem
from tpdate_dist.numerics.arrays import Floats, Ints

_GROWTH = 3  # With this ratio, all the coarser levels together have half the cells of the whole.
_COARSEST = 600  # The most cells of each slice in the coarsest level.
# Slices within both of these limits are solved densely, as one level.
_DENSE_PAIRS, _DENSE_CELLS = 1000**2, 5000
# A block may hold 256 cells, or 7 for each axis, which its regression needs. A row screens every
# block before it visits a few, so the size also grows as 1.5 times the root of the level's cells.
_BLOCK, _BLOCK_PER_AXIS, _BLOCK_PER_ROOT = 256, 7, 1.5


@dataclass(frozen=True)
class Side:
    """`cells` is every `stride`-th cell of a slice, in tree order. `blocks` groups their places."""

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
        """The steps with which this level takes the rows and the columns of the finer one."""
        return self.source.stride // finer.source.stride, self.target.stride // finer.target.stride

    def checksum(self) -> int:
        return zlib.crc32(self.target.cells.tobytes(), zlib.crc32(self.source.cells.tobytes()))


@dataclass(frozen=True)
class WarmStart:
    """What one level passes to the next, which is also all that a checkpoint holds.

    layout: a checksum of the order of the cells, which another processor's rounding may change.
        All that follows depends on that order, but not on the number of shards.
    solved, into: the level that has been solved, and the one to enter. In a checkpoint that is
        taken during a level, they are the same.
    f, g, epsilon: the potentials and the ε of the solved level.
    rows, cols, weights: a sample of its plan.
    objectives, cells: the rounds so far, as in `Convergence`.
    """

    layout: int
    solved: int
    into: int
    f: Floats
    g: Floats
    rows: Ints
    cols: Ints
    weights: Floats
    epsilon: float
    objectives: Floats
    cells: Ints

    @property
    def atoms(self) -> Atoms:
        return Atoms(self.rows, self.cols, self.weights)

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        np.savez(buffer, **{field.name: getattr(self, field.name) for field in fields(self)})
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        with np.load(io.BytesIO(content), allow_pickle=False) as stored:
            values = {name: stored[name] for name in stored.files}
        return cls(**{name: v.item() if v.ndim == 0 else v for name, v in values.items()})


def build_levels(problem: Problem, seed: int) -> list[Level]:
    """Coarsest first, each with `_GROWTH` times the cells of the one before.

    Like cells are neighbours in the tree's order. So every third of them is a sample with each cell
    type and region in its true share, and its potentials are close to the next level's.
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


def _side(states: Floats, weights: Floats, tree: Tree, stride: int) -> Side:
    cells = tree.order[::stride].astype(np.int32)
    largest = max(_BLOCK, _BLOCK_PER_AXIS * len(weights), int(_BLOCK_PER_ROOT * len(cells) ** 0.5))
    scale = np.sqrt(weights).astype(np.float32)
    return Side(cells, Blocks.refine(states, cells, tree.runs(stride, largest), scale), stride)
