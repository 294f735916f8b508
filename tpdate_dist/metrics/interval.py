"""95% intervals by Student's t."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from tpdate_dist.numerics.arrays import Floats

CONFIDENCE = 0.95


class Interval(NamedTuple):
    """`mean` ± `margin`. The margin is NaN from fewer than two values."""

    mean: float
    margin: float

    @property
    def clear(self) -> bool:
        """Whether it leaves out 0."""
        return abs(self.mean) > self.margin


def mean_interval(values: Floats) -> Interval:
    """The interval of the mean of independent values, such as paired differences."""
    return ratio_interval(values, np.ones(len(values)))


def ratio_interval(values: Floats, weights: Floats) -> Interval:
    """The interval of Σ values / Σ weights over independent units, by the delta method."""
    count, total = len(values), float(np.sum(weights))
    mean = float(np.sum(values)) / total if count else np.nan
    if count < 2:
        return Interval(mean, np.nan)
    error = np.sqrt(np.square(values - mean * weights).sum() * count / (count - 1)) / total
    return Interval(mean, float(stdtrit(count - 1, (1 + CONFIDENCE) / 2) * error))
