"""Which cells a picture shows: each has a fixed random rank, and a sample takes the lowest."""

from collections.abc import Sequence

import numpy as np

from tpdate_dist.data.slices import Slice
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.prediction.selection import Cells
from tpdate_dist.runs.run import Run


def shown_rows(run: Run, parts: Sequence[Cells], most: int) -> Ints:
    """The `most` rows of the joined `parts` that rank lowest, in the order of their ranks."""
    ranks = np.concatenate([_ranks(run.slices.fitted[p.index])[p.rows] for p in parts])
    return np.argsort(ranks, kind="stable")[:most]


def sample_rows(piece: Slice, most: int) -> Ints:
    return np.argsort(_ranks(piece), kind="stable")[:most]


def _ranks(piece: Slice) -> Floats:
    return np.random.default_rng(list(piece.label.encode())).random(piece.cells)
