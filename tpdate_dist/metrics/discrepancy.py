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
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from tpdate_dist.metrics.interval import Interval, ratio_interval
from tpdate_dist.metrics.scores import Cloud
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.numerics.groups import draw, group_means, k_means
from tpdate_dist.numerics.neighbours import nearest_others

# Of the tissue's radius: about the width of a cortical layer, and of an anatomical region.
WIDTHS = (0.1, 0.2)
FREQUENCIES = 512  # They give the sum to a few percent, and every method meets the same ones.
REGIONS = 16  # Each is several kernels wide, so that their errors are nearly independent.
_SPACING = 1.5  # Of the lattice, in standard deviations of φ. The sum is then within 3% of ∫.
_STRAYS = 0.01  # The share of cells that may lie far out without widening the kernel.
_CHUNK = 8192
_CELLS_FOR_REGIONS = 20_000


@dataclass(frozen=True, eq=False)
class Discrepancy:
    """The `errors` of a prediction and the `norms` of the truth, each (regions,)."""

    errors: Floats
    norms: Floats

    def interval(self) -> Interval:
        return ratio_interval(self.errors, self.norms)

    def minus(self, other: "Discrepancy") -> Interval:
        """Paired by region, which is far tighter than the two intervals suggest."""
        return ratio_interval(self.errors - other.errors, self.norms)


@dataclass(frozen=True, eq=False)
class _Embedding:
    """At each of the lattice's `places`: Σ_i φ_i z_i / n, and the noise in its squared norm."""

    places: Ints
    means: Floats
    noise: Floats


class TrueSlice:
    """Holds what every prediction of one slice is compared with."""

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
        errors, norms = np.zeros((2, self._regions.n))
        embedded = self._embed(predicted, np.zeros(len(predicted.positions)))
        for width, true, found in zip(WIDTHS, self._own, embedded, strict=True):
            both = _joined([true, _Embedding(found.places, -found.means, found.noise)])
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
        x, s = self._scaled(cloud)
        parts: list[list[_Embedding]] = [[] for _ in WIDTHS]
        # Chunks of neighbouring cells touch few places each.
        for rows in np.array_split(KDTree(s).indices, len(s) // _CHUNK + 1):
            angles = x[rows] @ self._frequencies
            z = np.hstack([np.cos(angles), np.sin(angles)]) / np.float32(FREQUENCIES**0.5)
            for width, own in zip(WIDTHS, parts, strict=True):
                places, phi = _spread_on_lattice(s[rows] / _step(width))
                phi /= len(s)
                own.append(_Embedding(places, phi @ z, phi.power(2) @ noise[rows]))
        return [_joined(own) for own in parts]


def _step(width: float) -> float:
    return _SPACING * width / 2**0.5


def _unlike_neighbours(x: Floats, s: Floats) -> Floats:
    """What a cell's term with itself owes to the noise in its features.

    Leaving that whole term out, as the usual unbiased estimate does, is wrong on a grid of spots,
    whose positions are no independent draws. So the mean term with its neighbours replaces it.
    """
    alike = [np.exp(-np.square(x[rows] - x).sum(axis=1)) for rows in nearest_others(s).T]
    return 1 - np.mean(alike, axis=0) if alike else np.zeros(len(s))


def _spread_on_lattice(points: Floats) -> tuple[Ints, csr_array]:
    """The whole-numbered places near the points, and φ of shape (places, points)."""
    around = np.array(list(product(range(-1, 3), repeat=points.shape[1])))
    corners, corner_of = np.unique(np.floor(points).astype(np.int64), axis=0, return_inverse=True)
    near = corners[:, None] + around
    places, place_of = np.unique(near.reshape(-1, points.shape[1]), axis=0, return_inverse=True)
    squares = np.square(near[corner_of] - points[:, None]).sum(axis=2)
    phi = np.exp(-squares * _SPACING**2 / 2).astype(np.float32)
    rows = place_of.reshape(len(corners), -1)[corner_of].ravel()
    columns = np.repeat(np.arange(len(points)), len(around))
    return places, csr_array((phi.ravel(), (rows, columns)), (len(places), len(points)))


def _joined(parts: list[_Embedding]) -> _Embedding:
    places, place_of = np.unique(np.vstack([p.places for p in parts]), axis=0, return_inverse=True)
    total = csr_array((np.ones(len(place_of), np.float32), (place_of, np.arange(len(place_of)))))
    means, noise = np.vstack([p.means for p in parts]), np.concatenate([p.noise for p in parts])
    return _Embedding(places, total @ means, total @ noise)
