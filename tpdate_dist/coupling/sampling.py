"""Small samples of a plan, for the expectation in the gradient."""

import numpy as np
from scipy.sparse import csr_array

from tpdate_dist.numerics.arrays import Floats, Ints


def stratified(mass: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Draw one row from each of `count` runs of equal mass. `mass` (n,) sums to 1.

    In a level's order, neighbouring rows are alike, so the sample has every kind of cell.
    """
    marks = (np.arange(count) + rng.random(count)) / count
    return np.minimum(np.searchsorted(np.cumsum(mass), marks), len(mass) - 1)


def partners(plan: csr_array, rows: Ints, quantiles: Floats) -> Ints:
    """For each of `rows`, the column at the given quantile of that row's mass."""
    picked = plan[rows]
    total = np.concatenate([[0.0], np.cumsum(picked.data)])
    first, last = picked.indptr[:-1], picked.indptr[1:]
    marks = total[first] + quantiles * (total[last] - total[first])
    return picked.indices[np.clip(np.searchsorted(total, marks) - 1, first, last - 1)]
