"""A sample of a slice's cells, free of its units, its place on the slide and its stray cells."""

from dataclasses import dataclass, field

import numpy as np

from tpdate_dist.numerics.arrays import Bools, Floats, Ints
from tpdate_dist.numerics.groups import draw, k_means

# More cells than these hardly change the mean of any of a few hundred patches or pixels.
MOST_CELLS = 20_000


@dataclass(frozen=True, eq=False)
class Cloud:
    """Centred `features` (n, F), and centred `positions` (n, d) with a mean square norm of 1.

    `centre` (d,) and `radius` are the tissue's, in the slice's units. `mean` (F,) is the features'.
    """

    features: Floats
    positions: Floats
    centre: Floats
    radius: float
    mean: Floats
    _patches: dict[tuple[int, int], Ints] = field(default_factory=dict)

    def patches(self, count: int, seed: int) -> Ints:
        """Each cell's patch (n,), when the tissue is cut into at most `count` by k-means."""
        if (count, seed) not in self._patches:
            self._patches[count, seed] = k_means(self.positions, count, seed)
        return self._patches[count, seed]


def normalise(features: Floats, positions: Floats, seed: int) -> Cloud:
    """The cloud of a slice's `features` (N, F) and `positions` (N, d).

    It has at most MOST_CELLS cells, the same ones however the slice is turned or ordered.
    """
    positions = np.asarray(positions, dtype=np.float64)
    inside = np.flatnonzero(_in_tissue(positions))
    centre = positions[inside].mean(axis=0)
    distance = np.linalg.norm(positions[inside] - centre, axis=1)
    radius = float(np.sqrt(np.mean(distance**2)))
    if radius <= 1e-12 * np.abs(centre).max():
        radius = 0.0
    chosen = inside[np.argsort(distance, kind="stable")[draw(len(inside), MOST_CELLS, seed)]]
    cells, mean = _winsorised(np.asarray(features[chosen], dtype=np.float64))
    return Cloud(cells, (positions[chosen] - centre) / (radius or np.inf), centre, radius, mean)


def _in_tissue(positions: Floats) -> Bools:
    """A cell is stray beyond twice the distance from the centre that holds four cells in five.

    That is 1.8 times as far as the rim of a disc, and 3.6 σ from the centre of a Gaussian.
    """
    centre = np.median(positions, axis=0)
    for _ in range(3):
        distance = np.linalg.norm(positions - centre, axis=1)
        inside = distance <= (2 * np.quantile(distance, 0.8) or np.inf)
        centre = positions[inside].mean(axis=0)
    return inside


def _winsorised(features: Floats) -> tuple[Floats, Floats]:
    """Centred features and their mean, after pulling in cells that would outweigh all others.

    No cell is left further from the median than three times the distance that holds 19 in 20.
    """
    median = np.median(features, axis=0)
    features = features - median
    size = np.linalg.norm(features, axis=1)
    limit = 3 * np.quantile(size, 0.95)
    if limit > 0:
        features *= (limit / np.maximum(size, limit))[:, None]
    mean = features.mean(axis=0)
    return features - mean, median + mean
