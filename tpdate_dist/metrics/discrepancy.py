"""A distance between slices that shrinking cannot win: the squared maximum mean discrepancy.

The kernel is exp(−‖x − x′‖² / V) · exp(−‖s − s′‖² / 2h²), for features x of total variance V in the
true slice and positions s. The result is over the true slice's own squared norm, and a mean over
two widths h.

It takes time linear in the cells. The first factor is z(x)·z(x′) for random Fourier features z, and
the second is ∫ φ(s − a) φ(s′ − a) da for a narrower Gaussian φ, summed over a lattice of places a.
So the discrepancy is a sum of local errors, and its interval comes from the tissue's regions.

The true slice's sampling noise is taken off, and the prediction's is not: a guess must earn nothing
by being noisy, and on a few hundred cells that estimate is larger than the differences at stake.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.spatial import KDTree

from tpdate_dist.metrics.interval import Interval, ratio_interval
from tpdate_dist.metrics.scores import Cloud
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.numerics.groups import draw, group_means, k_means
from tpdate_dist.numerics.neighbours import nearest_others

# The widths h, as shares of the tissue's radius: about a cortical layer, and an anatomical region.
WIDTHS = (0.1, 0.2)
# So many Fourier features give the kernel to a few percent. Every method meets the same ones.
FREQUENCIES = 512
# Each region is several kernels wide, so that their errors are nearly independent.
REGIONS = 16
# The lattice's step, in standard deviations of φ. Its sum is then within 3% of the integral.
_SPACING = 1.5
_STRAYS = 0.01  # This share of the cells may lie far out without widening the kernel.
_CHUNK = 256  # So many cells' Fourier features stay in the processor's cache.
_CELLS_FOR_REGIONS = 20_000


@dataclass(frozen=True, eq=False)
class Discrepancy:
    """The `errors` of a prediction and the `norms` of the truth, each (regions,)."""

    errors: Floats
    norms: Floats

    def interval(self) -> Interval:
        return ratio_interval(self.errors, self.norms)

    def minus(self, other: "Discrepancy") -> Interval:
        """The difference, paired by region. Its interval is far tighter than either one's own."""
        return ratio_interval(self.errors - other.errors, self.norms)


@dataclass(frozen=True, eq=False)
class _Embedding:
    """A slice as the kernel sees it, at the lattice's `places` (p, d).

    `means` (p, 2 · FREQUENCIES) is Σ_i φ(s_i − a) z(x_i) / n at each place a. `noise` (p,) is what
    sampling adds to its squared norm.
    """

    places: Ints
    means: Floats
    noise: Floats


class TrueSlice:
    """A measured slice, embedded once so that any number of predictions can be compared with it.

    The `seed` fixes the Fourier features and the regions.
    """

    def __init__(self, truth: Cloud, seed: int = 0) -> None:
        self._origin = np.median(truth.positions, axis=0)
        squares = np.square(truth.positions - truth.positions.mean(axis=0), dtype=float).sum(axis=1)
        self._radius = np.sqrt(np.minimum(squares, np.quantile(squares, 1 - _STRAYS)).mean()) or 1.0
        self._spread = np.sqrt(truth.features.var(axis=0, dtype=float).sum()) or 1.0
        shape = (truth.features.shape[1], FREQUENCIES)
        self._frequencies = np.random.default_rng(seed).normal(0, 2**0.5, shape).astype(np.float32)
        sample = self._scaled(truth)[1][draw(len(squares), _CELLS_FOR_REGIONS, seed)]
        self._regions = KDTree(group_means(sample, k_means(sample, REGIONS, seed)))
        self._own = self._embed(truth, _unlike_neighbours(*self._scaled(truth)))

    def discrepancy(self, predicted: Cloud) -> Discrepancy:
        """The prediction must have the truth's features and axes, but any number of cells."""
        errors, norms = np.zeros((2, self._regions.n))
        embedded = self._embed(predicted, np.zeros(len(predicted.positions)))
        for width, true, found in zip(WIDTHS, self._own, embedded, strict=True):
            both = _difference(true, found)
            error, norm = (self._by_region(part, width) for part in (both, true))
            errors += error / norm.sum()
            norms += norm / norm.sum()
        return Discrepancy(errors, norms)

    def _by_region(self, embedding: _Embedding, width: float) -> Floats:
        regions = self._regions.query(embedding.places * _step(width))[1]
        squares = np.square(embedding.means).sum(axis=1, dtype=float) - embedding.noise
        return np.bincount(regions, squares, self._regions.n).astype(float)

    def _scaled(self, cloud: Cloud) -> tuple[Floats, Floats]:
        features = (cloud.features / self._spread).astype(np.float32)
        return features, (cloud.positions - self._origin) / self._radius

    def _embed(self, cloud: Cloud, noise: Floats) -> list[_Embedding]:
        """One embedding for each of the WIDTHS. `noise` (n,) is each cell's own."""
        x, s = self._scaled(cloud)
        lattices = [_Lattice(s / _step(width)) for width in WIDTHS]
        # A chunk of neighbouring cells reaches few places, so its φ is a small dense matrix.
        for rows in np.array_split(KDTree(s).indices, len(s) // _CHUNK + 1):
            angles = x[rows] @ self._frequencies
            waves = np.hstack([np.cos(angles), np.sin(angles)])
            for lattice in lattices:
                lattice.add(rows, waves, noise[rows])
        return [lattice.embedding for lattice in lattices]


class _Lattice:
    """Sums up the `embedding` of cells at `points` (n, d), which are in steps of the lattice.

    A cell reaches the four nearest whole numbers along each axis.
    """

    def __init__(self, points: Floats) -> None:
        self._points, dim = points, points.shape[1]
        corners, self._corner_of = _distinct(np.floor(points).astype(np.int64))
        around = corners[:, None] + np.array(list(product(range(-1, 3), repeat=dim)))
        places, place_of = _distinct(around.reshape(-1, dim))
        self._around = place_of.reshape(len(corners), -1)
        means = np.zeros((len(places), 2 * FREQUENCIES), np.float32)
        self.embedding = _Embedding(places, means, np.zeros(len(places)))

    def add(self, rows: Ints, waves: Floats, noise: Floats) -> None:
        """Add the cells of these `rows`, whose `waves` are z(x) times √FREQUENCIES."""
        corners, corner_of = np.unique(self._corner_of[rows], return_inverse=True)
        reached, place_of = np.unique(self._around[corners], return_inverse=True)
        near = place_of.reshape(len(corners), -1)[corner_of]
        steps = self.embedding.places[reached][near] - self._points[rows, None]
        squares = np.einsum("ijk,ijk->ij", steps, steps) * _SPACING**2
        phi = np.zeros((len(reached), len(rows)), np.float32)
        phi[near, np.arange(len(rows))[:, None]] = np.exp(-squares / 2) / len(self._points)
        self.embedding.means[reached] += (phi / FREQUENCIES**0.5) @ waves
        self.embedding.noise[reached] += np.square(phi) @ noise


def _step(width: float) -> float:
    return _SPACING * width / 2**0.5


def _unlike_neighbours(x: Floats, s: Floats) -> Floats:
    """What a cell's term with itself owes to the noise in its features.

    Leaving that whole term out, as the usual unbiased estimate does, is wrong on a grid of spots,
    whose positions are no independent draws. So the mean term with its neighbours replaces it.
    """
    alike = [np.exp(-np.square(x[rows] - x).sum(axis=1)) for rows in nearest_others(s).T]
    return 1 - np.mean(alike, axis=0) if alike else np.zeros(len(s))


def _difference(true: _Embedding, found: _Embedding) -> _Embedding:
    places, place_of = _distinct(np.vstack([true.places, found.places]))
    means = np.zeros((len(places), 2 * FREQUENCIES), np.float32)
    means[place_of[: len(true.places)]] = true.means
    means[place_of[len(true.places) :]] -= found.means
    noise = np.bincount(place_of, np.append(true.noise, found.noise)).astype(float)
    return _Embedding(places, means, noise)


def _distinct(rows: Ints) -> tuple[Ints, Ints]:
    """The distinct rows, and where each row is among them. np.unique(axis=0) is far slower."""
    keys = np.zeros(len(rows), np.int64)
    for column in rows.T:
        keys = keys * len(rows) + np.unique(column, return_inverse=True)[1]
        _, first, keys = np.unique(keys, return_index=True, return_inverse=True)
    return rows[first], keys
