"""The mathematics of the features: normalisation, variable genes and PCA, a chunk at a time."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.readers.matrices import Chunk

_MEAN_BINS = 20
# Logged values are cut off here before the logarithm is undone, so that squares stay finite.
_LARGEST_EXPONENT = 80


@dataclass(frozen=True)
class Projection:
    """features = (logged[:, genes] - mean) @ components, of shape (cells, PCs).

    `levels` has the mean of every gene, variable or not, after scaling cells to `target_sum`.
    """

    genes: Ints
    mean: Floats
    components: Floats
    target_sum: float | None
    levels: Floats


def gene_moments(kind: str, target_sum: float | None, chunk: Chunk) -> Floats:
    """(2, genes): the sums of the normalised values and of their squares, without the logarithm."""
    block = log_normalised(chunk.read(), target_sum)
    if kind != "scaled":
        np.expm1(np.minimum(block.data, _LARGEST_EXPONENT), out=block.data)
    ones = np.ones(block.shape[0])
    sums = ones @ block
    block.data **= 2
    return np.stack([sums, ones @ block])


def variable_genes(mean: Floats, variance: Floats, names: list[str], count: int, kind: str) -> Ints:
    """The `count` most variable genes, in their own order. Ties go by name.

    A gene's score is its log dispersion log(variance / mean), standardised among the genes in the
    same one of 20 bins of log(1 + mean) (Satija et al. 2015). Scaled values have only a variance.
    """
    score = variance
    if kind != "scaled":
        mean = np.maximum(mean, 1e-12)
        dispersion, level = np.log(np.maximum(variance, 1e-12) / mean), np.log1p(mean)
        bins = np.digitize(level, np.linspace(level.min(), level.max(), _MEAN_BINS + 1)[1:-1])
        score = np.ones(len(mean))  # of a gene that is alone in its bin
        for members in (bins == index for index in np.unique(bins)):
            peers = dispersion[members]
            if len(peers) > 1 and peers.std() > 1e-9:
                score[members] = (peers - peers.mean()) / peers.std(ddof=1)
    return np.sort(np.lexsort((np.array(names), -score.astype(np.float32)))[:count])


def scatter(target_sum: float | None, genes: Ints, origin: Floats, chunk: Chunk) -> Floats:
    """(genes + 1, genes): the cells' sums of d dᵀ and then of d, where d = logged - `origin`."""
    deviations = _logged(chunk, target_sum, genes).toarray()
    deviations -= origin
    return np.vstack([deviations.T @ deviations, deviations.sum(axis=0)])


def principal_axes(covariance: Floats, count: int) -> Floats:
    """(genes, count): the leading eigenvectors, each with its largest loading positive."""
    size = len(covariance)
    variances, axes = linalg.eigh(covariance, subset_by_index=(size - count, size - 1))
    variances, axes = variances[::-1], axes[:, ::-1]
    largest = np.argmax(np.abs(axes).astype(np.float32), axis=0)
    # An axis along which the fitted cells do not vary is arbitrary, so nothing is projected on it.
    return axes * np.sign(axes[largest, np.arange(count)]) * (variances > 1e-12 * variances[0])


def project(projection: Projection, chunk: Chunk) -> Floats:
    """The chunk's PCs. A gene that a held-out slice lacks counts as being at its mean."""
    present, target_sum = chunk.columns >= 0, projection.target_sum
    if target_sum is not None:
        # The genes that are present get only their usual share of the total.
        target_sum *= projection.levels[present].sum() / projection.levels.sum()
    logged = _logged(chunk, target_sum, projection.genes)
    centre = (projection.mean * present[projection.genes]) @ projection.components
    return (logged @ projection.components - centre).astype(np.float32)


def take(fill: Floats, chunk: Chunk) -> Floats:
    """The chunk's values as they are, with `fill` for a column that its matrix lacks."""
    values = chunk.read().toarray()
    values[:, chunk.columns < 0] = fill[chunk.columns < 0]
    return values


def log_normalised(values: sparse.csr_array, target_sum: float | None) -> sparse.csr_array:
    """log(1 + counts scaled to `target_sum` a cell); without a target, the values themselves."""
    block = values.astype(np.float64)
    if target_sum is not None:
        np.maximum(block.data, 0, out=block.data)  # only a held-out slice can be negative
        totals = block @ np.ones(block.shape[1])
        block.data *= np.repeat(target_sum / np.where(totals > 0, totals, 1), np.diff(block.indptr))
        np.log1p(block.data, out=block.data)
    return block


def _logged(chunk: Chunk, target_sum: float | None, genes: Ints) -> sparse.csr_array:
    block = log_normalised(chunk.read(), target_sum)
    return block if len(genes) == block.shape[1] else block[:, genes]
