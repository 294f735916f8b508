"""A slice as a smooth image of its spatially patterned features, and how well two images agree."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.linalg import eigh
from scipy.ndimage import gaussian_filter
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from tpdate_dist.alignment.cloud import Cloud
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.numerics.groups import draw, group_means

# An image has this many channels. Later factors are mostly noise.
CHANNELS = 10
# Wider features, such as all genes, are first reduced to this many principal axes.
MOST_FEATURES = 64
# This share of the mean variance is added to each factor's, so that a slice of few spots does not
# find a pattern in its own noise.
RIDGE = 0.5
# The least bandwidth, in spacings of the cells. It takes in about 8, and closes gaps between spots.
SPACINGS = 0.8
# An image ends this many bandwidths beyond the last cell.
MARGIN = 3.0
# A difference between two slices' means may be a batch effect, so it counts with only this weight.
OFFSET_WEIGHT = 0.25
TINY = 1e-12


@dataclass(frozen=True, eq=False)
class Pattern:
    """Cells with `positions` (n, d) and a few `channels` (n, C). `spacing` is density^(−1/d)."""

    channels: Floats
    positions: Floats
    spacing: float

    def rows(self, chosen: Ints | slice) -> "Pattern":
        return Pattern(self.channels[chosen], self.positions[chosen], self.spacing)

    def moved(self, linear: Floats) -> "Pattern":
        scale = float(np.linalg.norm(linear[:, 0]))
        return Pattern(self.channels, self.positions @ linear.T, scale * self.spacing)


def patterns(clouds: list[Cloud], seed: int) -> list[Pattern]:
    """The clouds in their common maximum autocorrelation factors.

    Those are the directions in feature space along which the cells of one patch covary most,
    relative to their total variance. A slice is cut into 200 patches, or into patches of 5 cells.
    """
    features = [cloud.features for cloud in clouds]
    axes = _principal_axes(features, seed)
    shared, total = np.zeros((2, axes.shape[1], axes.shape[1]))
    for cloud in clouds:
        cells = cloud.features @ axes
        count = int(np.clip(len(cells) // 5, 1, 200))
        members = cloud.patches(count, seed)
        within = cells - group_means(cells, members)[members]
        covariance = cells.T @ cells / len(cells)
        total += covariance
        shared += covariance - within.T @ within / max(len(cells) - members.max() - 1, 1)
    ridge = (RIDGE * np.trace(total) / len(total) or 1.0) * np.eye(len(total))
    factors = axes @ eigh(shared, total + ridge)[1][:, ::-1][:, :CHANNELS]
    middle = np.mean([cloud.mean for cloud in clouds], axis=0)
    return [
        Pattern((c.features + (c.mean - middle)) @ factors, c.positions, spacing(c.positions))
        for c in clouds
    ]


def _principal_axes(features: list[Floats], seed: int) -> Floats:
    """An orthonormal basis of most of the variance, by one step of subspace iteration."""
    width = features[0].shape[1]
    if width <= MOST_FEATURES:
        return np.eye(width)
    probes = np.random.default_rng(seed).normal(size=(width, MOST_FEATURES))
    return np.linalg.qr(sum(cells.T @ (cells @ probes) for cells in features))[0]


def spacing(positions: Floats) -> float:
    """The side of the square, or cube, that holds one cell at the median density.

    The density is read from the distance to the 8th nearest neighbour, at 500 cells.
    """
    rank, dim = min(8, len(positions) - 1), positions.shape[1]
    probes = positions[draw(len(positions), 500, 0)]
    reach = float(np.median(KDTree(positions).query(probes, k=[rank + 1])[0]))
    return reach * ((2, np.pi, 4 * np.pi / 3)[dim - 1] / max(rank, 1)) ** (1 / dim)


class Image:
    """A pattern smoothed by a Gaussian of width `bandwidth`, on pixels `pitch` apart.

    `values` (pixels, 1 + C) has the density, which is about 1 in the tissue, and its product
    with each channel's local mean.
    """

    def __init__(self, pattern: Pattern, bandwidth: float, pitch: float) -> None:
        positions, dim = pattern.positions, pattern.positions.shape[1]
        self.pitch = pitch
        self.origin = positions.min(axis=0) - MARGIN * bandwidth
        extent = positions.max(axis=0) + MARGIN * bandwidth - self.origin
        self.shape = tuple(int(length / pitch) + 2 for length in extent)
        weights = self._multilinear(positions)
        sums = weights.T @ np.column_stack([np.ones(len(positions)), pattern.channels])
        # Sharing a cell between pixels has already smoothed it, with a variance of 1/6.
        width = np.sqrt((bandwidth / pitch) ** 2 - 1 / 6)
        sums = gaussian_filter(
            sums.reshape(*self.shape, -1), [width] * dim + [0], mode="constant", truncate=MARGIN
        ).reshape(len(sums), -1)
        self.values: Floats = sums / np.median(weights @ sums[:, 0])

    @cached_property
    def pixels(self) -> Floats:
        """The position of each pixel, (pixels, d)."""
        return self.origin + self.pitch * np.indices(self.shape).reshape(len(self.shape), -1).T

    def at(self, points: Floats) -> Floats:
        """The values at any points. They are 0 beyond the image."""
        return self._multilinear(points) @ self.values

    def _multilinear(self, points: Floats) -> csr_array:
        """Each point's weights on the pixels around it, (n, pixels)."""
        z, last = (points - self.origin) / self.pitch, np.array(self.shape) - 1
        inside = np.all((z >= 0) & (z <= last), axis=1)
        low = np.clip(z, 0, last - 1).astype(int)
        corners = np.array(list(product((0, 1), repeat=len(last))))
        weights = np.repeat(inside[:, None].astype(float), len(corners), axis=1)
        for axis, part in enumerate((z - low).T):
            weights *= np.column_stack([1 - part, part])[:, corners[:, axis]]
        index = [np.ravel_multi_index(tuple(rows.T), self.shape) for rows in (low, corners)]
        rows = np.arange(0, weights.size + 1, len(corners))
        entries = weights.ravel(), np.add.outer(*index).ravel(), rows
        return csr_array(entries, shape=(len(points), int(np.prod(self.shape))))


def occupancy(values: Floats) -> Floats:
    """1 − exp(−2 · density), which shows the tissue's outline more than its crowding."""
    return -np.expm1(-2 * values[:, 0])


def local_means(values: Floats) -> Floats:
    return values[:, 1:] / (values[:, :1] + TINY)


class Agreement:
    """The moments of two images' channels over the tissue that both have, pixel against pixel."""

    def __init__(self, first: Floats, second: Floats) -> None:
        # The harmonic mean of the densities is the precision of a difference of local means.
        one, other = np.minimum(first[:, 0], 1), np.minimum(second[:, 0], 1)
        self.weights = 2 * one * other / (one + other + TINY)
        self.area = float(self.weights.sum())
        self.share = self.area / float(np.sqrt(one.sum() * other.sum()) + TINY)
        shares = self.weights / (self.area + TINY)
        self.first, self.second = local_means(first), local_means(second)
        means = shares @ self.first, shares @ self.second
        self.offset, self.middle = means[1] - means[0], (means[0] + means[1]) / 2
        x, y = self.first - means[0], self.second - means[1]
        self.covariance = shares @ (x * y)
        self.variance = shares @ (x * x + y * y) / 2 + TINY

    @property
    def correlation(self) -> float:
        """Of all channels together: 1 if the patterns are the same, and 0 if unrelated."""
        return float(self.covariance.sum() / self.variance.sum())

    @property
    def concordance(self) -> Floats:
        return concordance(self.covariance, self.variance, self.middle**2, self.offset**2)

    @property
    def information(self) -> float:
        """The Gaussian mutual information of the channels at one place, −½ Σ log(1 − ρ²)."""
        return float(-np.log1p(-np.square(self.concordance)).sum() / 2)


def concordance(covariance: Floats, variance: Floats, middle: Floats, offset: Floats) -> Floats:
    """The correlation of two images over their overlap, about the mean of the whole slices.

    `covariance` and `variance` are about the overlap's own means. `middle` is the square of the
    average of those two means, and `offset` the square of their difference. So a uniform region
    agrees with a region of its own kind, and not with one of another.
    """
    ratio = (covariance + middle) / (variance + middle + OFFSET_WEIGHT * offset + TINY)
    return np.clip(ratio, 0, 0.995)  # Below 1, so that the information is finite.
