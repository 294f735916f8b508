"""The one shift and factor that take the user's coordinates to those of the states."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tpdate_dist.numerics.arrays import Floats


@dataclass(frozen=True)
class Scale:
    """scaled = (user - shift) * factor.

    One of three coordinates is left out if it never varies. `constant` has its index and value.
    """

    shift: Floats
    factor: float
    constant: tuple[int, float] | None = None

    @classmethod
    def fit(cls, slices: Sequence[Floats], *, unit: bool) -> Self:
        """With `unit`, all the positions land in [-1, 1]. Without it, distances are kept."""
        low = np.min([positions.min(axis=0) for positions in slices], axis=0)
        high = np.max([positions.max(axis=0) for positions in slices], axis=0)
        centre, reach = (low + high) / 2, float(np.max(high - low)) / 2
        constant = None
        if len(low) == 3 and len(flat := np.flatnonzero(low == high)):
            constant = (int(flat[-1]), float(low[flat[-1]]))
            centre = np.delete(centre, flat[-1])
        if unit:
            return cls(centre, 1 / reach, constant)
        # States are float32, so a tissue far from the origin would lose too many digits.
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
