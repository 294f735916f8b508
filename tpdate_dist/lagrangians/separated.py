"""Modality separation (the paper's section 4.2): each block of columns has its own Lagrangian."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tpdate_dist.interface.errors import InputError
from tpdate_dist.lagrangians.kinetic import Kinetic, straight
from tpdate_dist.lagrangians.protocol import Lagrangian, TravellingPair
from tpdate_dist.numerics.arrays import Floats


@dataclass(frozen=True)
class Separated:
    """L = Σ_m L_m(columns of m). Columns in no part cost nothing and move on straight lines.

    Parameters
    ----------
    parts : list of (slice, Lagrangian)
        Columns of the state that do not overlap, each with its own Lagrangian.

    Examples
    --------
    >>> from tpdate_dist.lagrangians import Fusion, Kinetic, Separated
    >>> both = Separated([(slice(0, 50), Kinetic()), (slice(50, 52), Fusion(100, 10))])
    """

    parts: Sequence[tuple[slice, Lagrangian]]

    def __post_init__(self) -> None:
        parts = tuple((_plain(columns), lagrangian) for columns, lagrangian in self.parts)
        blocks = sorted((columns for columns, _ in parts), key=lambda block: block.start)
        for first, second in pairwise(blocks):
            if second.start < first.stop:
                raise InputError(f"{first} and {second} overlap. Give each column one Lagrangian.")
        object.__setattr__(self, "parts", parts)

    def action(self, x0: Floats, x1: Floats, y0: Floats, y1: Floats) -> Floats:
        total = np.zeros(len(x0))
        for columns, lagrangian in self.parts:
            total += lagrangian.action(*(end[:, columns] for end in (x0, x1, y0, y1)))
        return total

    def travel(self, x0: Floats, x1: Floats, y0: Floats, y1: Floats, t: Floats) -> TravellingPair:
        pair = straight(x0, x1, y0, y1, t)
        for columns, lagrangian in self.parts:
            if type(lagrangian) is not Kinetic:
                ends = (x0[:, columns], x1[:, columns], y0[:, columns], y1[:, columns])
                for whole, part in zip(pair, lagrangian.travel(*ends, t), strict=True):
                    whole[:, columns] = part
        return pair


def _plain(columns: slice) -> slice:
    start, stop = columns.start or 0, columns.stop
    if stop is None or not 0 <= start < stop or columns.step not in (None, 1):
        raise InputError(f"{columns} is not a block of columns. Give slice(start, stop).")
    return slice(int(start), int(stop))
