"""Two slices, ready to be compared under any transform."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from tpdate_dist.alignment.gauss_newton import Level
from tpdate_dist.alignment.images import Agreement, Image, Pattern, patterns
from tpdate_dist.alignment.overlap import shared_cells
from tpdate_dist.alignment.patches import Cloud
from tpdate_dist.alignment.transform import Transform, homogeneous
from tpdate_dist.numerics.arrays import Bools

# Fewer cells than these make no image.
FEWEST_CELLS = 20
# Poses are found and rated at this multiple of the finest bandwidth: 4% of a square's width.
COARSE = 2
# Scales that agree within this, in the logarithm, share their images.
SCALE_STEP = 0.1
# An image's density is half of the usual at the tissue's edge.
IN_TISSUE = 0.4


class ImagePair:
    """A moving and a fixed slice. A pose is a transform between their normalised positions."""

    def __init__(self, moving: Cloud, fixed: Cloud, seed: int) -> None:
        self.moving, self.fixed, self.seed = moving, fixed, seed
        self.dim = len(moving.centre)
        self.drawable = all(
            len(cloud.positions) >= FEWEST_CELLS and cloud.radius > 0 for cloud in (moving, fixed)
        )
        self._levels: dict[tuple[int, int], Level] = {}

    @cached_property
    def patterns(self) -> list[Pattern]:
        return patterns([self.moving, self.fixed], self.seed)

    def pose(self, transform: Transform) -> Transform:
        """The pose of a transform in the slices' own units."""
        return _placing(self.moving).then(transform).then(_normalising(self.fixed))

    def transform(self, pose: Transform) -> Transform:
        """The inverse of `pose`."""
        return _normalising(self.moving).then(pose).then(_placing(self.fixed))

    @property
    def unmoved(self) -> Transform:
        """The pose of the slices as they were given."""
        return self.pose(Transform.identity(self.dim))

    def level(self, pose: Transform, coarseness: int = COARSE) -> Level:
        step = round(np.log(pose.scale) / SCALE_STEP)
        if (step, coarseness) not in self._levels:
            moving, fixed = self.patterns
            self._levels[step, coarseness] = Level(
                moving, fixed, np.exp(step * SCALE_STEP), coarseness
            )
        return self._levels[step, coarseness]

    def score(self, pose: Transform) -> float:
        """The evidence for a pose, to rank it among others."""
        return self.level(pose, 1).score(pose)

    def quality(self, pose: Transform) -> float:
        """The correlation of the smoothed features where the slices overlap."""
        return self.level(pose).agreement(pose).correlation

    def shares(self, pose: Transform) -> tuple[float, float]:
        """The share of the moving slice's cells in the overlap, and of the fixed slice's."""
        own, other = self._shared(pose)
        return float(own.mean()), float(other.mean())

    def masked_score(self, pose: Transform) -> float:
        return float(np.sqrt(self.level(pose).shares(pose).prod()) * self.masked_information(pose))

    def masked_information(self, pose: Transform) -> float:
        """That of the shared cells alone, which no tissue beyond a cut is smoothed into."""
        rows = [np.flatnonzero(shared) for shared in self._shared(pose)]
        if min(map(len, rows)) < FEWEST_CELLS:
            return 0.0
        moving, fixed = (pattern.rows(r) for pattern, r in zip(self.patterns, rows, strict=True))
        return Level(moving, fixed, pose.scale, COARSE).agreement(pose).information

    def _shared(self, pose: Transform) -> tuple[Bools, Bools]:
        own, other = pose.apply(self.moving.positions), self.fixed.positions
        return shared_cells(own, other), shared_cells(other, own)

    def ceiling(self, pose: Transform) -> float:
        """The quality that two samples of the overlap's tissue would have.

        It is each slice's split-half reliability there, by the Spearman–Brown formula.
        """
        level, (moving, fixed) = self.level(pose), self.patterns
        placed = replace(moving, positions=pose.apply(moving.positions))
        bandwidth = pose.scale * level.bandwidth
        own, other = (Image(pattern, bandwidth, bandwidth) for pattern in (placed, fixed))
        reliability = 1.0
        for pattern, opposite in ((placed, other), (fixed, own)):
            pixels = opposite.pixels[opposite.values[:, 0] > IN_TISSUE]
            halves = (Image(pattern.rows(slice(k, None, 2)), bandwidth, bandwidth) for k in (0, 1))
            alike = max(Agreement(*(half.at(pixels) for half in halves)).correlation, 0)
            reliability *= 2 * alike / (1 + alike)
        return float(np.sqrt(reliability))


def _placing(cloud: Cloud) -> Transform:
    return Transform(homogeneous(cloud.radius * np.eye(len(cloud.centre)), cloud.centre))


def _normalising(cloud: Cloud) -> Transform:
    return Transform(np.linalg.inv(_placing(cloud).matrix))
