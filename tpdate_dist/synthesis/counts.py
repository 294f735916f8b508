"""Changing a cell's measured values by a change in their expectation, without smoothing them.

Where a gene's rate goes from μ to μ′, each of its molecules survives with probability μ′/μ if the
rate falls. If it rises, the cell gains a Poisson number of mean λ(μ′/μ − 1), where λ is its own
rate, drawn given its count. A negative binomial count so stays one of the same dispersion: the cell
keeps its noise and its zeros, and a silent gene can switch on.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from tpdate_dist.numerics.arrays import Floats, Ints

# A linear model's rate can be 0 or less. It is held to this share of the gene's mean, since the
# ratio of two rates that small is noise.
LOWEST_RATE = 0.05
# Among cells of one state a count's variance is μ + μ² / SHAPE. Spatial assays have 1 to 10.
SHAPE = 2.0
# Values that are within this share of each other stand for the same number of molecules.
_SAME_COUNT = 0.005
_MOST_MOLECULES = 1e9
# A logged value above this is no natural logarithm of counts; its exponential must stay finite.
_LARGEST_EXPONENT = 80


class Level(NamedTuple):
    """For each gene: its `mean` in some cells, what that is to `gain`, and its `fitted` mean.

    The last is the mean of `Rates.expected` in the same cells. None of them is logged.
    """

    mean: Floats
    gain: Floats
    fitted: Floats


@dataclass(frozen=True, eq=False)
class Rates:
    """A gene's expected level is features @ `loadings` + `intercept`, and its `mean` over cells.

    Without `loadings`, the features are the values themselves. `kind` is counts, log or scaled.
    """

    kind: str
    whole: bool
    mean: Floats
    loadings: Floats | None = None
    intercept: Floats | None = None

    def change(
        self,
        values: csr_array,
        before: Floats,
        after: Floats,
        rng: np.random.Generator,
        genes: Ints | None = None,
    ) -> csr_array:
        """`values` (cells, genes) once the cells' features have gone from `before` to `after`."""
        if np.array_equal(before, after):
            return values if genes is None else values[:, genes]
        old, new = (self.expected(values, features, genes) for features in (before, after))
        return self._changed(values, old, new, rng, genes)

    def relevel(
        self,
        values: csr_array,
        features: Floats,
        level: Level,
        rng: np.random.Generator,
        genes: Ints | None = None,
    ) -> csr_array:
        """`values` (cells, genes) once each gene's mean has changed as `level` says."""
        mean, gain, fitted = (part if genes is None else part[genes] for part in level)
        old = self.expected(values, features, genes)
        if self.kind == "scaled":
            return self._changed(values, old, old + gain.astype(np.float32), rng, genes)
        # The regression is over all slices, so it is scaled to this one's means.
        mean = np.maximum(mean, LOWEST_RATE * np.abs(gain) + 1e-12)
        old *= (mean / np.maximum(fitted, 1e-12)).astype(np.float32)
        return self._changed(values, old, old * (1 + gain / mean).astype(np.float32), rng, genes)

    def _changed(
        self,
        values: csr_array,
        old: Floats,
        new: Floats,
        rng: np.random.Generator,
        genes: Ints | None,
    ) -> csr_array:
        own = values if genes is None else values[:, genes]
        if self.kind == "scaled":
            changed = csr_array(own.toarray() + (new - old))
        else:
            linear = unlogged(own, self.kind)
            counted = self.whole and self.kind == "counts"
            units = np.ones(len(old)) if counted else _molecules(unlogged(values, self.kind))
            changed = _resample(linear, old, new, units, rng)
        if self.kind == "log":
            np.log1p(changed.data, out=changed.data)
        if self.whole:
            np.rint(changed.data, out=changed.data)
        if values.dtype.kind in "iu":
            limits = np.iinfo(values.dtype)
            np.clip(changed.data, limits.min, limits.max, out=changed.data)
        changed = changed.astype(values.dtype)
        changed.eliminate_zeros()
        return changed

    def expected(self, values: csr_array, features: Floats, genes: Ints | None = None) -> Floats:
        """(cells, genes), not logged, and positive unless the values are scaled."""
        sizes = values.sum(axis=1, dtype=float) if self.kind == "counts" else np.ones(len(features))
        columns = slice(None) if genes is None else genes
        lowest = np.maximum(LOWEST_RATE * self.mean[columns], 1e-12).astype(np.float32)
        if self.loadings is None or self.intercept is None:
            rates = np.array(features[:, columns], np.float32)
            if self.kind == "log":
                rates = np.expm1(np.minimum(rates, _LARGEST_EXPONENT))
            if self.kind == "scaled":
                return rates
            return np.maximum(rates, np.outer(sizes.astype(np.float32), lowest))
        rates = features @ self.loadings[:, columns].astype(np.float32)
        rates += self.intercept[columns].astype(np.float32)
        if self.kind != "scaled":
            np.maximum(rates, lowest, out=rates)
        rates *= sizes[:, None].astype(np.float32)
        return rates


def relative_levels(values: csr_array, kind: str) -> csr_array:
    """What rates are modelled on: counts as shares of their cell's total, and no logarithm."""
    levels = unlogged(values, kind)
    if kind == "counts":
        sizes = levels.sum(axis=1)
        levels.data /= np.repeat(np.where(sizes > 0, sizes, 1), np.diff(levels.indptr))
    return levels


def unlogged(values: csr_array, kind: str) -> csr_array:
    linear = values.astype(np.float64)
    if kind == "log":
        np.expm1(np.minimum(linear.data, _LARGEST_EXPONENT), out=linear.data)
    return linear


def _molecules(linear: csr_array) -> Floats:
    """What one molecule is worth in each cell of normalised counts: its commonest value.

    It is infinite for a cell without zeros, whose values are intensities, and for an empty one.
    """
    units = np.full(linear.shape[0], np.inf)
    steps = np.rint(np.log(np.maximum(linear.data, np.finfo(float).tiny)) / _SAME_COUNT)
    for row, (start, stop) in enumerate(pairwise(linear.indptr.tolist())):
        if 0 < stop - start < linear.shape[1]:
            _, first, times = np.unique(steps[start:stop], return_index=True, return_counts=True)
            units[row] = linear.data[start + first[times.argmax()]] or np.inf
    return units


def _resample(
    linear: csr_array, before: Floats, after: Floats, units: Floats, rng: np.random.Generator
) -> csr_array:
    """It overwrites `linear` and `after`. A value of less than half a molecule is only scaled."""
    rows = np.repeat(np.arange(linear.shape[0]), np.diff(linear.indptr))
    at = rows * linear.shape[1] + linear.indices
    old, new, unit = before.take(at).astype(float), after.take(at), units[rows]
    count = np.rint(np.minimum(linear.data / unit, _MOST_MOLECULES)).astype(np.int64)
    ratio = new / np.maximum(old, np.finfo(np.float32).tiny)
    falls, rises = (np.flatnonzero((count > 0) & side) for side in (ratio < 1, ratio > 1))
    factors = np.where(count > 0, 1, ratio)
    factors[falls] = rng.binomial(count[falls], ratio[falls]) / count[falls]
    linear.data *= factors
    # λ is Gamma(SHAPE + count). This is the part of the gain that the count brings.
    gain = (new - old)[rises] / (SHAPE * unit + old)[rises]
    linear.data[rises] += unit[rises] * rng.poisson(rng.gamma(count[rises], gain))

    after -= before
    np.maximum(after, 0, out=after)
    after /= before + (SHAPE * units[:, None]).astype(np.float32)
    gained = _negative_binomial(after, rng)
    gained.data *= np.repeat(units, np.diff(gained.indptr))
    return csr_array(linear + gained)


def _negative_binomial(scales: Floats, rng: np.random.Generator) -> csr_array:
    """Poisson counts of rates Gamma(SHAPE, `scales`), in time that goes with those that are not 0.

    Each is a Poisson number of bursts, and a burst's size has the logarithmic distribution.
    """
    cumulative = np.cumsum(np.log1p(scales), dtype=np.float64)
    marks = np.sort(rng.uniform(0, cumulative[-1], rng.poisson(SHAPE * cumulative[-1])))
    places = np.searchsorted(cumulative, marks, "right")
    scale = np.minimum(scales.take(places).astype(float), _MOST_MOLECULES)
    sizes = rng.logseries(scale / (1 + scale)).astype(float)
    return csr_array((sizes, np.unravel_index(places, scales.shape)), scales.shape)
