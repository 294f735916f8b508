"""Scores on genes and positions, in a basis that favours neither the fit nor the truth.

The fit's own PCs give the fitted slices more variance than a held-out one. These come from the
held-out slice and its two neighbours alike.
"""

import copy
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse import csr_array, vstack

from tpdate_dist.data.expression import log_normalised, principal_axes
from tpdate_dist.data.measured import Measured
from tpdate_dist.data.slices import Slice
from tpdate_dist.evaluation.candidates import Candidate
from tpdate_dist.metrics.coherence import coherence, morans_i
from tpdate_dist.metrics.discrepancy import Discrepancy, TrueSlice
from tpdate_dist.metrics.scores import Cloud
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.numerics.groups import draw
from tpdate_dist.prediction.counts import count_blocks
from tpdate_dist.prediction.moment import locate
from tpdate_dist.runs.run import Run

COMPONENTS = 30
# The basis comes from so many of the most variable genes, in so many cells of each of three slices.
MOST_GENES, BASIS_CELLS = 2000, 3000


@dataclass(frozen=True, eq=False)
class Profile:
    """A slice's cells in the basis, its share of `zeros`, and each gene's `variance`."""

    cloud: Cloud
    zeros: float
    variance: Floats


@dataclass(frozen=True, eq=False)
class _Basis:
    """Counts of the `genes` are scaled to `depth` and logged, and then projected on the `axes`."""

    genes: Ints
    depth: float | None
    mean: Floats
    axes: Floats

    @classmethod
    def of(cls, measured: Measured, slices: Sequence[Slice]) -> Self:
        samples = (measured.blocks(s, draw(s.cells, BASIS_CELLS, 0)) for s in slices)
        values = csr_array(vstack([block for blocks in samples for block in blocks]))
        counted = measured.kind == "counts"
        logged = log_normalised(values, _depth(values) if counted else None)
        variance = logged.power(2).mean(axis=0) - logged.mean(axis=0) ** 2
        shared = np.setdiff1d(range(len(variance)), [g for s in slices for g in measured.absent(s)])
        genes = np.sort(shared[np.argsort(-variance[shared], kind="stable")[:MOST_GENES]])
        values = values[:, genes]
        depth = _depth(values) if counted else None
        centred = log_normalised(values, depth).astype(np.float32).toarray()
        centred -= (mean := centred.mean(axis=0))
        axes = principal_axes((centred.T @ centred).astype(float), min(COMPONENTS, len(genes)))
        return cls(genes, depth, mean, axes)

    def profile(self, blocks: Iterable[csr_array], positions: Floats) -> Profile:
        features, moments, filled = [], np.zeros((2, len(self.genes))), 0
        for block in blocks:
            logged = log_normalised(block, self.depth)
            features.append(logged @ self.axes - self.mean @ self.axes)
            moments += [logged.sum(axis=0), logged.power(2).sum(axis=0)]
            filled += int(np.count_nonzero(block.data))
        mean, square = moments / len(positions)
        zeros = 1 - filled / len(positions) / len(self.genes)
        return Profile(Cloud(np.vstack(features), positions), zeros, square - mean**2)


class HeldOutExpression:
    """The `rows` of one held-out slice, whose `states` are in the frame of the results.

    Features that are the input's X, or that came without any expression, are scored as they are.
    """

    def __init__(self, run: Run, held_out: Slice, states: Floats, rows: Ints) -> None:
        self._run, self._time, self._basis = run, held_out.time, None
        measured, pair = run.measured, locate(run.slices, held_out.time).pair
        blocks: Iterable[csr_array] = ()
        if measured and measured.genes and run.slices.feature_key != "X":
            self._basis = _Basis.of(measured, [held_out, *run.slices.fitted[pair : pair + 2]])
            every = measured.blocks(held_out, rows)
            blocks = (block[:, self._basis.genes] for block in every)
        self._true = self._profile(blocks, states[rows])
        self._slice, self._pattern = TrueSlice(self._true.cloud), morans_i(self._true.cloud)

    def with_run(self, run: Run) -> Self:
        """The same truth, for the guesses of another run with the same slices and alignment."""
        found = copy.copy(self)
        found._run = run
        return found

    def score(self, guess: Candidate) -> tuple[Discrepancy, dict[str, float]]:
        """The discrepancy, and how like a measured slice's the pattern and the values are."""
        found, true = self._profile(self._blocks(guess), guess.states), self._true
        varies = true.variance > 1e-9 * true.variance.max()
        kept = np.median(found.variance[varies] / true.variance[varies]) if varies.any() else np.nan
        realism = {
            "coherence": coherence(morans_i(found.cloud), self._pattern),
            "zeros": found.zeros,
            "true_zeros": true.zeros,
            "variance_kept": float(kept),
        }
        return self._slice.discrepancy(found.cloud), realism

    def _blocks(self, guess: Candidate) -> Iterator[csr_array]:
        genes = self._basis.genes if self._basis else None
        ends = np.cumsum([len(cells.rows) for cells in guess.origins])
        for cells, states in zip(guess.origins, np.split(guess.states, ends[:-1]), strict=True):
            yield from count_blocks(self._run, cells, states, self._time, genes)

    def _profile(self, blocks: Iterable[csr_array], states: Floats) -> Profile:
        x, s = (states[:, self._run.slices.modalities[name]] for name in ("features", "spatial"))
        if self._basis:
            return self._basis.profile(blocks, s)
        return Profile(Cloud(x, s), float(np.mean(x == 0)), x.var(axis=0, dtype=float))


def _depth(counts: csr_array) -> float:
    totals = counts.sum(axis=1, dtype=float)
    return float(np.median(totals[totals > 0])) if totals.any() else 1.0
