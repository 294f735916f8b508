"""A slice as a few hundred patches, free of its units, its place and its stray cells."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from tpdate_dist.numerics.arrays import Bools, Floats, Ints
from tpdate_dist.numerics.groups import draw, group_means, k_means

# More cells than these hardly change the mean of any of a few hundred patches.
MOST_CELLS = 20_000
# A cell is stray beyond this multiple of the radius that holds four cells in five. That is
# 1.8 radii of a disc, and 3.6 σ of a Gaussian.
STRAY_BEYOND = 2.0
BULK = 0.8
# Features are winsorised at this multiple of the norm that 19 cells in 20 stay below.
EXTREME_BEYOND = 3.0
USUAL = 0.95


@dataclass(frozen=True, eq=False)
class Cloud:
    """Cells of one slice. Both arrays are centred, and `positions` has a mean square of 1.

    `centre` and `radius` are the tissue's, in the slice's units, and `mean` is the features'.
    """

    features: Floats
    positions: Floats
    centre: Floats
    radius: float
    mean: Floats


@dataclass(frozen=True, eq=False)
class Patches:
    """Patches of neighbouring cells, each with its share of the cells and their mean.

    `members` is the patch of each cell of `cloud`, whose features were multiplied by `gain`.
    """

    features: Floats
    positions: Floats
    mass: Floats
    cloud: Cloud
    members: Ints
    gain: float


def normalise(features: Floats, positions: Floats, seed: int) -> Cloud:
    """At most MOST_CELLS cells, the same ones however the slice is turned or ordered."""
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


def find_patches(cloud: Cloud, count: int, seed: int) -> Patches:
    """Group a cloud by position.

    The patches' features are scaled to a total variance equal to their correlation with the next
    patch's. A clear pattern then weighs as much as position, and mere noise weighs nothing.
    """
    members = k_means(cloud.positions, count, seed)
    mass = np.bincount(members) / len(members)
    features = group_means(cloud.features, members)
    positions = group_means(cloud.positions, members)
    variance = mass @ np.square(features).sum(axis=1)
    gain = 0.0
    if len(mass) > 1 and variance > 0:
        neighbour = KDTree(positions).query(positions, k=2)[1][:, 1]
        covariance = mass @ (features * features[neighbour]).sum(axis=1)
        gain = float(np.sqrt(np.clip(covariance / variance, 0, 1) / variance))
    return Patches(gain * features, positions, mass, cloud, members, gain)


def _in_tissue(positions: Floats) -> Bools:
    centre = np.median(positions, axis=0)
    for _ in range(3):
        distance = np.linalg.norm(positions - centre, axis=1)
        inside = distance <= (STRAY_BEYOND * np.quantile(distance, BULK) or np.inf)
        centre = positions[inside].mean(axis=0)
    return inside


def _winsorised(features: Floats) -> tuple[Floats, Floats]:
    """Centred features and their mean, after pulling in cells that would outweigh all others."""
    median = np.median(features, axis=0)
    features = features - median
    size = np.linalg.norm(features, axis=1)
    limit = EXTREME_BEYOND * np.quantile(size, USUAL)
    if limit > 0:
        features *= (limit / np.maximum(size, limit))[:, None]
    return features - features.mean(axis=0), median + features.mean(axis=0)
