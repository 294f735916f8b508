"""Coordinates: reading them, and the one shift and factor that all slices share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tpdate_dist.numerics.arrays import Floats

# A stray lies this many times further from the slice's middle than 99% of its cells.
_STRAY = 10
_LEAST_CELLS_FOR_STRAYS = 20


@dataclass(frozen=True)
class Scale:
    """scaled = (user - shift) * factor, without the column `constant` = (index, value), if any."""

    shift: Floats
    factor: float
    constant: tuple[int, float] | None = None

    @classmethod
    def fit(cls, slices: Sequence[Floats], *, unit: bool) -> Self:
        low = np.min([positions.min(axis=0) for positions in slices], axis=0)
        high = np.max([positions.max(axis=0) for positions in slices], axis=0)
        centre, reach = (low + high) / 2, float(np.max(high - low)) / 2
        constant = None
        if len(low) == 3 and len(flat := np.flatnonzero(low == high)):
            constant = (int(flat[-1]), float(low[flat[-1]]))
            centre = np.delete(centre, flat[-1])
        if unit:
            return cls(centre, 1 / reach, constant)
        # States are float32, which a far origin would leave too few digits for the tissue.
        return cls(np.where(np.abs(centre) > 10 * reach, centre, 0.0), 1.0, constant)

    def to_scaled(self, positions: Floats) -> Floats:
        if self.constant:
            positions = np.delete(positions, self.constant[0], axis=1)
        return (positions - self.shift) * self.factor

    def to_user(self, scaled: Floats) -> Floats:
        positions = np.asarray(scaled, dtype=np.float64) / self.factor + self.shift
        if self.constant:
            positions = np.insert(positions, *self.constant, axis=-1)
        return positions

    def to_json(self) -> dict[str, Any]:
        return {"shift": self.shift.tolist(), "factor": self.factor, "constant": self.constant}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        constant = saved["constant"]
        return cls(np.array(saved["shift"]), saved["factor"], constant and tuple(constant))


def pull_in_strays(positions: Floats) -> tuple[Floats, int]:
    """Move each far outlier straight in, to the reach of the other cells; also their number.

    Left where it is, one such cell would set the scale, the default η and most of the loss.
    """
    middle = np.median(positions, axis=0)
    distances = np.linalg.norm(positions - middle, axis=1)
    usual = np.quantile(distances, 0.99, method="lower")
    strays = distances > _STRAY * usual
    if len(positions) < _LEAST_CELLS_FOR_STRAYS or usual == 0 or not strays.any():
        return positions, 0
    others, pulled = positions[~strays], positions.copy()
    inward = middle + (positions[strays] - middle) * (usual / distances[strays, None])
    pulled[strays] = np.clip(inward, others.min(axis=0), others.max(axis=0))
    return pulled, int(strays.sum())
