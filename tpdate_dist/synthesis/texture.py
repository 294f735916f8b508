"""Swapping nearby cells until neighbours are as alike as in the measured slices.

Two slices' fine patterns are independent, so a mix of them has half of either's. The pattern is
measured by C, the covariance matrix of a cell's features with those of its six neighbours. The
cells move as little as they can while C reaches the measured slices' C*:

    minimise Σ_i ‖place of cell i − its own place‖²   subject to   C ⪰ C*.

That is solved by ascent on the multiplier M ⪰ 0. Each round adds the shortfall C* − C to M, and
then makes every swap of two neighbours that gains more in ⟨M, C⟩ than it costs in distance. It
stops once C has the trace of C*, and so its Moran's I. A mix that lacks nothing is left as it is.
"""

import numpy as np
from scipy.sparse import csr_array

from tpdate_dist.numerics import compiled
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.numerics.neighbours import RING, averaging, nearest_others

# The most rounds, and the step of the ascent on M. They remove most of the shortfall. More of
# either removes little more, and moves more cells.
ROUNDS, RATE = 20, 10.0
# The compiled loops over features take this many at a time, and any that are left one by one.
_LANES = 32


def links(near: Ints) -> csr_array:
    """The symmetric matrix W (n, n) for which C = Xᵀ W X / n, from each cell's `nearest_others`."""
    mean = averaging(near, len(near))
    return csr_array(mean + mean.T) * np.float32(0.5)  # SciPy's division would give float64.


def wanted_pattern(slices: list[tuple[Floats, csr_array]], u: float, mixed: Floats) -> Floats:
    """The covariance C* (k, k) that neighbours should have at the fraction `u` of the interval.

    The slices' correlations are interpolated, and not their covariances, since a mix may vary more
    than either slice.

    Parameters
    ----------
    slices
        For the earlier and the later slice, its features (cells, k) and its `links`.
    u
        From 0 at the earlier slice to 1 at the later.
    mixed
        (n, k), the features of the cells that are to be arranged.
    """
    covariance, variances = np.zeros(()), np.zeros(())
    for weight, (features, link) in zip((1 - u, u), slices, strict=True):
        x = features - features.mean(axis=0)
        covariance = covariance + weight * (x.T @ (link @ x)) / len(x)
        variances = variances + weight * x.var(axis=0)
    scale = np.sqrt(mixed.var(axis=0) / (variances + 1e-12))
    return covariance * np.outer(scale, scale)


def arrange(features: Floats, positions: Floats, wanted: Floats) -> Ints:
    """Swap neighbouring cells to solve the problem above.

    Parameters
    ----------
    features
        (n, k), principal components with a total variance of about 1.
    positions
        (n, d). Cell i starts at position i.
    wanted
        C* (k, k), from `wanted_pattern`.

    Returns
    -------
    For each position, the cell that comes to lie there.
    """
    cells = np.arange(len(positions))
    if len(cells) <= 2 * RING:
        return cells
    link = links(nearest_others(positions))
    ends = link.tocoo()
    spacing = np.median(np.linalg.norm(positions[ends.row] - positions[ends.col], axis=1)) or 1.0
    # Each component is scaled by the fourth root of its Moran's I over its variance. So cells are
    # not moved for the sake of noise, and a rare type's component is not lost beside the first.
    variances = features.var(axis=0) + 1e-6
    scale = np.sqrt(np.clip(np.diag(wanted) / variances, 0.01, 1) / variances) ** 0.5
    scale = (scale / np.sqrt((variances * scale**2).max())).astype(np.float32)
    # Features of 0 fill the last lanes. They change no sum.
    padding = (0, -len(scale) % _LANES)
    x = np.pad(((features - features.mean(axis=0)) * scale).astype(np.float32), [(0, 0), padding])
    s = ((positions - positions.mean(axis=0)) / spacing).astype(np.float32)
    wanted, weights = np.pad(wanted * np.outer(scale, scale), padding), np.pad(scale**-2, padding)
    multiplier, means, y = np.zeros_like(wanted), link @ x, np.empty_like(x)
    for _ in range(ROUNDS):
        shortfall = wanted - x.T @ means / len(x)
        if np.diag(shortfall) @ weights <= 0:
            break
        values, axes = np.linalg.eigh(multiplier + RATE * shortfall)
        multiplier = axes * np.maximum(values, 0) @ axes.T
        np.matmul(x, multiplier.astype(np.float32), out=y)
        _swap(x, y, s, link.indptr, link.indices, link.data, means, cells)
    return cells


@compiled.kernel(fastmath=True)
def _swap(
    x: Floats, y: Floats, s: Floats, starts: Ints, near: Ints, w: Floats, means: Floats, cells: Ints
) -> None:
    """Give each place a in turn its best swap with a neighbouring place b, if any is a gain.

    `s` are the places, and W is given by the CSR arrays `starts`, `near` and `w`. The others have
    a row for each place, and are kept up to date: its cell in `cells`, that cell's features in `x`,
    X M in `y`, and W X in `means`.
    """
    for a in range(len(cells)):
        best, most = a, np.float32(0)
        for edge in range(starts[a], starts[a + 1]):
            b, weight, gain = near[edge], w[edge], np.float32(0)
            for k in range(x.shape[1]):
                # Each of the two is in the other's mean, and they stay neighbours.
                pull = means[a, k] - means[b, k] - weight * (x[b, k] - x[a, k])
                gain += (y[b, k] - y[a, k]) * pull
            for k in range(s.shape[1]):
                gain -= (s[cells[a], k] - s[cells[b], k]) * (s[a, k] - s[b, k])
            if gain > most:
                best, most = b, gain
        if best != a:
            for place, other in ((a, best), (best, a)):
                for edge in range(starts[place], starts[place + 1]):
                    b, weight = near[edge], w[edge]
                    for k in range(x.shape[1]):
                        means[b, k] += weight * (x[other, k] - x[place, k])
            cells[a], cells[best] = cells[best], cells[a]
            for k in range(x.shape[1]):
                x[a, k], x[best, k] = x[best, k], x[a, k]
                y[a, k], y[best, k] = y[best, k], y[a, k]
