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

from tpdate_dist.numerics import compiled
from tpdate_dist.numerics.arrays import Floats, Ints

# A linear model's rate can be 0 or less. It is kept above this share of the gene's mean, since the
# ratio of two smaller rates is noise.
LOWEST_RATE = 0.05
# Among cells of one state a count's variance is μ + μ² / SHAPE. Spatial assays have 1 to 10.
SHAPE = 2.0
# Values that are within this share of each other stand for the same number of molecules.
_SAME_COUNT = 0.005
_MOST_MOLECULES = 1e9
# A logged value above this is no natural logarithm of counts; its exponential must stay finite.
_LARGEST_EXPONENT = 80


class Level(NamedTuple):
    """How to take one section to another batch. All three are (genes,), and none is logged.

    `mean` is each gene's mean in the matched cells, `gain` is what that mean is to gain, and
    `fitted` is the mean of `Rates.expected` in the same cells.
    """

    mean: Floats
    gain: Floats
    fitted: Floats


@dataclass(frozen=True, eq=False)
class Rates:
    """A regression of every gene on the features, and the form that the measured values have.

    Attributes
    ----------
    kind
        "counts", "log" or "scaled". Counts are modelled as shares of their cell's total.
    whole
        Whether the values are whole numbers.
    mean
        (genes,), over all cells.
    loadings, intercept
        (k, genes) and (genes,). A cell's expected values are its features @ `loadings` +
        `intercept`. Without them, the features are the values themselves.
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
        """Draw the cells' values anew, once their features have changed.

        Parameters
        ----------
        values
            (cells, all genes), as they were measured.
        before, after
            (cells, k), the features as they were measured and as they are now.
        rng
            The source of the draws.
        genes
            The columns to return, by default all.
        """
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
        """Like `change`, but the `features` stay, and each gene's mean changes as `level` says."""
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
        """The `values` at the rates `new` (cells, genes) in place of `old`, in their own form."""
        own = values if genes is None else values[:, genes]
        if self.kind == "scaled":
            changed = csr_array(own.toarray() + (new - old))
        else:
            counted = self.whole and self.kind == "counts"
            units = np.ones(len(old)) if counted else _molecules(unlogged(values, self.kind))
            changed = _resample(unlogged(own, self.kind), old, new, units, rng)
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
        """The rates μ (cells, genes). They are not logged, and are positive unless scaled."""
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
        rates = np.matmul(features, self.loadings[:, columns], dtype=np.float32)
        rates += self.intercept[columns]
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
    """The unlogged values `linear` once their rates have gone from `before` to `after`.

    Given its count, a cell's own rate is Gamma(SHAPE + count), and its gain is Poisson of that
    rate times `_gain_scale`. The gain is drawn as two parts, for Gamma(count) and for Gamma(SHAPE).
    `units` (cells,) is what one molecule is worth. `linear` is overwritten.
    """
    before, after = (np.ascontiguousarray(own, np.float32) for own in (before, after))
    starts, genes = (own.astype(np.int32) for own in (linear.indptr, linear.indices))
    _redraw_counts(starts, genes, linear.data, before, after, units, rng)
    genes, gains = np.empty(before.size, np.int32), np.empty(before.size)
    _draw_bursts(before, after, units, rng, starts, genes, gains)
    return csr_array(linear + csr_array((gains, genes, starts), linear.shape))


@compiled.subroutine()
def _gain_scale(old: float, new: float, unit: float) -> float:
    return min(max(new - old, 0.0) / (SHAPE * unit + old), _MOST_MOLECULES)


@compiled.kernel()
def _redraw_counts(
    starts: Ints,
    genes: Ints,
    values: Floats,
    before: Floats,
    after: Floats,
    units: Floats,
    rng: np.random.Generator,
) -> None:
    """Thin each of the CSR matrix's `values` in place, or add the gain for Gamma(count)."""
    for cell, unit in enumerate(units):
        for entry in range(starts[cell], starts[cell + 1]):
            old, new = before[cell, genes[entry]], after[cell, genes[entry]]
            count = round(min(values[entry] / unit, _MOST_MOLECULES))
            if count <= 0:  # An intensity, or less than half a molecule, is only scaled.
                values[entry] *= new / max(old, 1e-30)
            elif new < old:
                values[entry] *= rng.binomial(count, new / old) / count
            elif new > old:
                values[entry] += unit * rng.poisson(rng.gamma(count, _gain_scale(old, new, unit)))


@compiled.kernel()
def _draw_bursts(
    before: Floats,
    after: Floats,
    units: Floats,
    rng: np.random.Generator,
    starts: Ints,
    genes: Ints,
    gains: Floats,
) -> None:
    """Fill a CSR matrix with the gains for Gamma(SHAPE), which genes without a count have too.

    Nearly all are 0, so they are not drawn one by one. Each is a Poisson number of bursts, of mean
    SHAPE · log(1 + scale), and a burst's size has the logarithmic distribution. So the bursts are a
    Poisson process along the genes. `clock` is exp(−wait / SHAPE) for the wait until the next one,
    which has come when the clock passes 1.
    """
    filled, clock = 0, rng.random() ** (1 / SHAPE)
    for cell, unit in enumerate(units):
        for gene in range(before.shape[1]):
            scale = _gain_scale(before[cell, gene], after[cell, gene], unit)
            clock *= 1 + scale
            if clock > 1:
                molecules = 0
                while clock > 1:
                    molecules += rng.logseries(scale / (1 + scale))
                    clock *= rng.random() ** (1 / SHAPE)
                genes[filled], gains[filled] = gene, unit * molecules
                filled += 1
        starts[cell + 1] = filled
