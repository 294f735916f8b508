"""How alike neighbouring cells are, which the discrepancy is too coarse to see."""

import numpy as np

from tpdate_dist.metrics.scores import Cloud
from tpdate_dist.numerics.neighbours import averaging, nearest_others


def morans_i(cloud: Cloud) -> tuple[float, float]:
    """Moran's I of all features together among six neighbours, and its standard error.

    It is Σ_i ⟨x_i, mean of x over i's neighbours⟩ / Σ_i ‖x_i‖², for centred features x.
    """
    x = cloud.features - cloud.features.mean(axis=0, dtype=float)
    terms = (x * (averaging(nearest_others(cloud.positions), len(x)) @ x)).sum(axis=1)
    variance = np.square(x).sum(axis=1).mean() or 1.0
    # Most pairs of neighbours are in the sum twice, so only half of the terms are independent.
    return float(terms.mean() / variance), float(terms.std() / variance * (2 / len(x)) ** 0.5)


def coherence(predicted: tuple[float, float], true: tuple[float, float]) -> float:
    """The ratio of two slices' `morans_i`. It is NaN if the true one cannot be told from 0."""
    value, error = true
    return predicted[0] / value if value > 2 * error else float("nan")
