"""What one level passes to the next, which is also all that a checkpoint holds."""

import io
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from tpdate_dist.coupling.problem import Atoms
from tpdate_dist.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class WarmStart:
    """The potentials f, g of level `solved`, with what is needed to enter level `into` from them.

    The two are the same level in a checkpoint taken on the way. `rows`, `cols` and `weights`
    are a sample of the plan. Nothing here depends on the number of shards, but all of it on the
    order of the cells, which another processor's rounding may change: `layout` is its checksum.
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
