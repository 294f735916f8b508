"""Exact optimal transport between two clouds."""

from dataclasses import dataclass

import numpy as np

from tpdate_dist.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Transport:
    rows: Ints
    cols: Ints
    mass: Floats
    cost: float

    @property
    def distance(self) -> float:
        return float(np.sqrt(self.cost))

    def mean_square(self, x: Floats, y: Floats) -> float:
        return float(self.mass @ np.square(x[self.rows] - y[self.cols]).sum(axis=1))


def transport(x: Floats, y: Floats) -> Transport:
    import ot

    plan, log = ot.emd([], [], ot.dist(x, y), numItermax=10**9, log=True)
    rows, cols = np.nonzero(plan)
    return Transport(rows, cols, plan[rows, cols], float(log["cost"]))
