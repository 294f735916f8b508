"""Travelling pairs drawn from a plan: (z, z′) ~ γ ⊗ γ and u ~ U[0, 1)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tpdate_dist.interface.errors import InputError
from tpdate_dist.lagrangians.protocol import Lagrangian, TravellingPair
from tpdate_dist.numerics.arrays import Floats


@dataclass(frozen=True)
class Interval:
    """Two slices: states `source` (m, D) at `t0`, `target` (n, D) at `t1`, a CSR `plan`."""

    t0: float
    t1: float
    source: Floats
    target: Floats
    plan: Any

    def __post_init__(self) -> None:
        name = f"The interval from {self.t0} to {self.t1}"
        if not self.t0 < self.t1:
            raise InputError(f"{name} does not run forwards. Put the slices in time order.")
        cells = (len(self.source), len(self.target))
        if self.plan.shape != cells:
            raise InputError(f"{name} has {cells} cells but a plan of shape {self.plan.shape}.")
        if not (self.plan.sum() > 0 and self.plan.data.min() >= 0):
            raise InputError(f"{name} has a plan that is empty, negative or NaN. Couple it again.")


class Draw(NamedTuple):
    """Pairs at the fractions `u` (n,) of their interval, with velocities per whole interval."""

    u: Floats
    pair: TravellingPair


class PairSampler:
    def __init__(self, interval: Interval, lagrangian: Lagrangian) -> None:
        plan = interval.plan.tocsr()
        self._source = np.ascontiguousarray(interval.source, np.float32)
        self._target = np.ascontiguousarray(interval.target, np.float32)
        self._lagrangian = lagrangian
        self._rows = np.repeat(np.arange(plan.shape[0], dtype=np.int32), np.diff(plan.indptr))
        self._cols = plan.indices
        self._cumulative = np.cumsum(plan.data, dtype=float)
        self._cumulative /= self._cumulative[-1]

    def draw(self, count: int, rng: np.random.Generator) -> Draw:
        # Sorted keys walk the plan in order, which spares the search most of its cache misses.
        edges = self._cumulative.searchsorted(np.sort(rng.random(2 * count)), side="right")
        rng.shuffle(edges)
        x0, y0 = np.split(self._source.take(self._rows[edges], axis=0), 2)
        x1, y1 = np.split(self._target.take(self._cols[edges], axis=0), 2)
        u = rng.random(count)
        return Draw(u, TravellingPair(*self._lagrangian.travel(x0, x1, y0, y1, u)))
