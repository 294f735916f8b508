"""Along depth, a predicted section is one batch, at a level between those of its neighbours."""

import numpy as np
from scipy.sparse import csr_array, vstack

from tpdate_dist.data.measured import Measured
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.numerics.groups import draw
from tpdate_dist.prediction.moment import Moment
from tpdate_dist.runs.run import Run
from tpdate_dist.synthesis.batch import Batch, gene_levels, genes_differ
from tpdate_dist.synthesis.counts import Level, Rates, unlogged

# The batch is found from this many cells of each section. They give the mean of a gene with one
# count in ten cells to 7%.
_CELLS = 2000


def rates_of(measured: Measured) -> Rates:
    arrays = {name: values.astype(np.float32) for name, values in measured.rates.items()}
    return Rates(measured.kind, measured.whole, **arrays)


def feature_change(run: Run, pair: int, side: int, features: Floats) -> Floats:
    """What the `features` of the pair's earlier (0) or later (1) section gain in the other."""
    batch, _, samples = run.kept_in_memory(_matched, pair)
    if not batch.offset.any():
        return np.zeros_like(features)
    if min(own.min() for own in samples) < 0:
        return batch.change(features, later=bool(side))
    # Features that are never negative are amounts. They are multiplied, so that they stay so.
    means = [weights @ own for weights, own in zip(batch.weights, samples, strict=True)]
    floor = 0.05 * (means[0] + means[1]) + np.finfo(np.float32).tiny
    return features * ((means[1 - side] - means[side]) / np.maximum(means[side], floor))


def level(run: Run, moment: Moment, index: int, kind: str) -> Level | None:
    """How the genes of fitted slice `index` change to be at the moment's level, if they do."""
    if run.settings.axis != "depth":
        return None
    means, errors, expected = run.kept_in_memory(_gene_means, moment.pair)
    batch = run.kept_in_memory(_matched, moment.pair)[0]
    if not (batch.offset.any() or genes_differ(means, errors)):
        return None
    gains = gene_levels(means, errors, moment.fraction, amounts=kind != "scaled")
    return Level(*(both[index - moment.pair] for both in (means, gains, expected)))


def _matched(run: Run, pair: int) -> tuple[Batch, list[Ints], list[Floats]]:
    """The batch, with the rows and the features of the cells from which it was found."""
    rows: list[Ints] = [
        np.flatnonzero(own)[draw(int(own.sum()), _CELLS, 0)] for own in run.shared(pair)
    ]
    columns = run.slices.modalities["features"]
    samples = [run.states(k)[own, columns] for k, own in enumerate(rows, pair)]
    return Batch.between(*samples), rows, samples


def _gene_means(run: Run, pair: int) -> Floats:
    """Over the matched cells: each gene's mean, its squared error, and its mean by regression."""
    batch, rows, samples = run.kept_in_memory(_matched, pair)
    assert run.measured is not None
    rates, found = rates_of(run.measured), []
    for side, weights in enumerate(batch.weights):
        blocks = run.measured.blocks(run.slices.fitted[pair + side], rows[side])
        values = csr_array(vstack(list(blocks)))
        linear = unlogged(values, rates.kind)
        mean = weights @ linear
        error = np.maximum(weights @ linear.power(2) - mean**2, 0) * (weights @ weights)
        parts = np.array_split(np.arange(len(weights)), 16)
        expected = sum(weights[p] @ rates.expected(values[p], samples[side][p]) for p in parts)
        found.append([mean, error, expected])
    return np.array(found, float).swapaxes(0, 1)
