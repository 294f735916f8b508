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

# These mend most of the shortfall. More of either mends little more, and moves more cells.
ROUNDS, RATE = 20, 10.0


def links(positions: Floats) -> csr_array:
    """The symmetric matrix W (n, n) of neighbours, for which C = Xᵀ W X / n."""
    mean = averaging(nearest_others(positions), len(positions))
    return csr_array(mean + mean.T) / np.float32(2)


def wanted_pattern(slices: list[tuple[Floats, csr_array]], u: float, mixed: Floats) -> Floats:
    """C* (k, k) at the fraction `u` of the way between two `slices`, each (features, links).

    It is their correlations that are interpolated, since the `mixed` cells (n, k) may vary more
    than those of either slice.
    """
    covariance, variances = np.zeros(()), np.zeros(())
    for weight, (features, link) in zip((1 - u, u), slices, strict=True):
        x = features - features.mean(axis=0)
        covariance = covariance + weight * (x.T @ (link @ x)) / len(x)
        variances = variances + weight * x.var(axis=0)
    scale = np.sqrt(mixed.var(axis=0) / (variances + 1e-12))
    return covariance * np.outer(scale, scale)


def arrange(features: Floats, positions: Floats, wanted: Floats) -> Ints:
    """For each of the `positions` (n, d), the cell that comes to lie there.

    Cell i starts at position i. Its `features` (n, k) are principal components of a total variance
    of about 1, and `wanted` is C*.
    """
    cells = np.arange(len(positions))
    if len(cells) <= 2 * RING:
        return cells
    link = links(positions)
    ends = link.tocoo()
    spacing = np.median(np.linalg.norm(positions[ends.row] - positions[ends.col], axis=1)) or 1.0
    # A component counts more for a high Moran's I, so that cells are not moved for noise. It is
    # also taken halfway to whitening, so that a rare type's component is not lost beside the first.
    variances = features.var(axis=0) + 1e-6
    scale = np.sqrt(np.clip(np.diag(wanted) / variances, 0.01, 1) / variances) ** 0.5
    scale = (scale / np.sqrt((variances * scale**2).max())).astype(np.float32)
    x = ((features - features.mean(axis=0)) * scale).astype(np.float32)
    s = ((positions - positions.mean(axis=0)) / spacing).astype(np.float32)
    wanted, means = wanted * np.outer(scale, scale), link @ x
    multiplier, graph = np.zeros_like(wanted), (link.indptr, link.indices, link.data)
    for _ in range(ROUNDS):
        shortfall = wanted - x[cells].T @ means / len(x)
        if np.diag(shortfall) @ scale**-2 <= 0:
            break
        values, axes = np.linalg.eigh(multiplier + RATE * shortfall)
        multiplier = axes * np.maximum(values, 0) @ axes.T
        _swap(x, x @ multiplier.astype(np.float32), s, *graph, means, cells)
    return cells


@compiled.kernel(fastmath=True)
def _swap(
    x: Floats, y: Floats, s: Floats, starts: Ints, near: Ints, w: Floats, means: Floats, cells: Ints
) -> None:
    """One round over the places. `y` is X M, and `means` stays W X as the `cells` change places."""
    for a in range(len(cells)):
        i, best, most = cells[a], a, np.float32(0)
        for edge in range(starts[a], starts[a + 1]):
            b = near[edge]
            j, gain = cells[b], np.float32(0)
            for k in range(x.shape[1]):
                # Each of the two is in the other's mean, and they stay neighbours.
                pull = means[a, k] - means[b, k] - w[edge] * (x[j, k] - x[i, k])
                gain += (y[j, k] - y[i, k]) * pull
            for k in range(s.shape[1]):
                gain -= (s[i, k] - s[j, k]) * (s[a, k] - s[b, k])
            if gain > most:
                best, most = b, gain
        if best != a:
            j = cells[best]
            cells[a], cells[best] = j, i
            for place, come, gone in ((a, j, i), (best, i, j)):
                for edge in range(starts[place], starts[place + 1]):
                    for k in range(x.shape[1]):
                        means[near[edge], k] += w[edge] * (x[come, k] - x[gone, k])
