"""Whether a gene goes with a fate more than a spatial pattern like its own would by chance.

Neighbouring cells are alike, so two unrelated patterns often correlate strongly over thousands of
cells. Here the observations are the means of a few hundred patches of neighbours, and a gene's
means y are a Gaussian process about a multiple of the fate x:

    y ~ N(μ + βx, σ² (h K + (1 − h) I)).

The test is the likelihood ratio against β = 0, with μ integrated out. On both sides, each gene gets
the kernel K and the spatial share h that suit it best, so the null keeps its spatial structure.

Patches also bound the evidence. A plan is made from expression, so any gene sways each cell's fate
a little, which a test on single cells would find in a large slice.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from scipy.special import stdtr

from tpdate_dist.numerics.arrays import Floats, Ints

PATCHES = 256
FEWEST_PATCHES = 8
# The kernels' lengths, as shares of the tissue's width, and the spatial shares h of the variance.
_LENGTHS = 2.0 ** np.arange(-5, 1.5, 0.5)
_SHARES = 0, 0.1, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 0.999, 0.9999
# A smooth pattern amounts to few observations, for which a likelihood ratio runs above its χ²
# limit. On simulated patterns of every length, it is too high by less than this factor.
_MARGIN = 1.2
_GENES_AT_ONCE = 4096


def patches(positions: Floats) -> Ints:
    """Each cell's patch, from halving the widest side in turn, so that all have as many cells."""
    parts = [np.arange(len(positions))]
    while len(parts) < min(PATCHES, len(positions)):
        ordered = (p[np.argsort(positions[p, positions[p].var(axis=0).argmax()])] for p in parts)
        parts = [half for part in ordered for half in np.array_split(part, 2) if len(half)]
    patch = np.empty(len(positions), int)
    patch[np.concatenate(parts)] = np.repeat(range(len(parts)), list(map(len, parts)))
    return patch


def spatial_p_values(places: Floats, fate: Floats, genes: Floats) -> Floats:
    """Two-sided, for the `genes` (patches, genes) against the `fate` (patches,) at `places`.

    A gene that does not vary has 1.
    """
    models, p_values = list(_covariances(places)), np.ones(genes.shape[1])
    varying = np.flatnonzero(np.ptp(genes, axis=0) > 1e-9 * np.abs(genes).max(axis=0))
    for own in np.array_split(varying, 1 + len(varying) // _GENES_AT_ONCE):
        p_values[own] = _test(models, fate, genes[:, own])
    return p_values


def _test(models: list[tuple[Floats, Floats]], fate: Floats, genes: Floats) -> Floats:
    """The p-values of the likelihood ratio, with two guards for patterns that are not Gaussian.

    Both look at each patch's product of the gene and the fate, whitened by the gene's null model.
    Where the products vary more than the model expects, the ratio is divided by as much. And if m
    patches in effect make up their sum, the p-value is at least the chance that m patches coincide.
    """
    null, fitted = np.full((2, genes.shape[1]), -np.inf)
    x_white, y_white = np.empty((2, *genes.shape))
    for axes, variances in models:
        weights, x, y = 1 / variances, fate @ axes, axes.T @ genes
        total = weights @ y**2
        left = total - ((weights * x) @ y) ** 2 / (weights @ x**2)[:, None]
        without, given = (
            -len(x) * np.log(squares) - np.log(variances).sum(axis=1, keepdims=True)
            for squares in (total, np.maximum(left, 1e-12 * total))
        )
        better = without.max(axis=0) > null
        null, fitted = np.maximum(null, without.max(axis=0)), np.maximum(fitted, given.max(axis=0))
        whitening = np.sqrt(weights[without.argmax(axis=0)[better]]).T
        x_white[:, better] = axes @ (whitening * x[:, None])
        y_white[:, better] = axes @ (whitening * y[:, better])

    products = x_white * y_white
    variance = np.square(products).sum(axis=0)
    expected = np.square(x_white).sum(axis=0) * np.square(y_white).mean(axis=0)
    ratio = np.maximum(fitted - null, 0) / np.maximum(variance / expected, 1) / _MARGIN
    coincidence = float(len(fate)) ** -(products.sum(axis=0) ** 2 / variance)
    return np.maximum(2 * stdtr(len(fate) - 2, -np.sqrt(ratio)), coincidence)


def _covariances(places: Floats) -> Iterator[tuple[Floats, Floats]]:
    """For each kernel, its axes (patches, patches − 1), which are blind to the mean, and the
    variances along them for each spatial share (shares, patches − 1).

    The Gaussian kernel is for smooth patterns, and the exponential for those with sharp borders.
    """
    distances, contrasts = cdist(places, places), null_space(np.ones((1, len(places))))
    shares = np.array(_SHARES)[:, None]
    for power, lengths in ((2, _LENGTHS), (1, _LENGTHS[2::3])):
        for length in lengths * (distances.max() or 1):
            kernel = np.exp(-((distances / length) ** power))
            values, vectors = np.linalg.eigh(contrasts.T @ kernel @ contrasts)
            yield contrasts @ vectors, shares * np.maximum(values, 0) + 1 - shares
