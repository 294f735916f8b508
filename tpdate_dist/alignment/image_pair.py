"""Two slices as images: how well they match under a pose, and the best pose near a given one."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from tpdate_dist.alignment.cloud import Cloud
from tpdate_dist.alignment.gauss_newton import Level, fit_similarity
from tpdate_dist.alignment.images import Agreement, Image, Pattern, patterns
from tpdate_dist.alignment.overlap import shared_cells
from tpdate_dist.alignment.transform import Transform
from tpdate_dist.alignment.warping import fit_warp
from tpdate_dist.numerics.arrays import Bools

# Fewer cells than these make no image.
FEWEST_CELLS = 20
# Poses are found and rated at this multiple of the finest bandwidth: 4% of a square's width.
COARSE = 2
# Two poses lead to the same optimum if they put the cells within this many radii of each other, in
# the root mean square. That is a turn of 20° in the plane.
DISTINCT = 0.35
# A search refines this many poses: the best one, and its rivals.
POSES_KEPT = 3
# One pose is clearly better than another if its cost or its score is better by this share. An
# uneven cut through a symmetric tissue can favour the wrong pose by nearly as much.
CLEAR_LEAD = 0.1
# The grades of a match, as its quality's share of the ceiling. Chance stays below the first.
BEYOND_CHANCE, FAIR_MATCH, CLEAR_MATCH = 0.4, 0.6, 0.8
# However low the ceiling, a quality below this is no match.
LEAST_QUALITY = 0.3
# A warp is kept if the log of its Bayes factor is above this: "decisive" on Jeffreys's scale.
LEAST_EVIDENCE = 5.0


class ImagePair:
    """A moving and a fixed slice. A pose is a transform between their normalised positions."""

    def __init__(self, moving: Cloud, fixed: Cloud, seed: int) -> None:
        self.moving, self.fixed, self.seed = moving, fixed, seed
        self.dim = len(moving.centre)
        self.drawable = all(
            len(cloud.positions) >= FEWEST_CELLS and cloud.radius > 0 for cloud in (moving, fixed)
        )
        self._levels: dict[tuple[float, int], Level] = {}

    @cached_property
    def patterns(self) -> list[Pattern]:
        return patterns([self.moving, self.fixed], self.seed)

    def pose(self, transform: Transform) -> Transform:
        """The pose of a transform in the slices' own units."""
        return _placing(self.moving).then(transform).then(_placing(self.fixed).inverse())

    def transform(self, pose: Transform) -> Transform:
        """The transform of a pose, in the slices' own units."""
        return _placing(self.moving).inverse().then(pose).then(_placing(self.fixed))

    @property
    def unmoved(self) -> Transform:
        """The pose of the slices as they were given."""
        return self.pose(Transform.identity(self.dim))

    def level(self, pose: Transform, coarseness: int = COARSE) -> Level:
        """The images for this pose. Poses whose scales agree to about a tenth share them."""
        key = round(np.log(pose.scale), 1), coarseness
        if key not in self._levels:
            moving, fixed = self.patterns
            self._levels[key] = Level(moving, fixed, np.exp(key[0]), coarseness)
        return self._levels[key]

    def refined(self, start: Transform, deform: str, outline: float = 1) -> Transform:
        """The best pose near the similarity `start`, from coarse images to fine ones.

        `deform` is "none" for a rigid motion, "scale" for a similarity, and "warp" for a smooth
        bend as well, if there is evidence of one. `outline` multiplies the outline's weight.
        """
        pose = start
        for coarseness in (COARSE, 1):
            level = self.level(pose, coarseness)
            pose = fit_similarity(level, pose, scaling=deform != "none", outline=outline)
        if deform == "warp":
            # A bend can lead the similarity astray, so the warp also begins at `start`.
            levels = [self.level(start, coarseness) for coarseness in (2 * COARSE, COARSE, 1)]
            bent, evidence = fit_warp(levels, start, self.moving.positions)
            if evidence > LEAST_EVIDENCE and self.score(bent) > self.score(pose):
                return bent
        return pose

    def distinct(self, poses: Iterable[Transform], most: int | None = None) -> list[Transform]:
        """The first `most` poses that are not close to an earlier one with the same side up."""
        cells = self.moving.positions
        moments = Transform.of(cells.T @ cells / len(cells)).matrix  # The mean of (s, 1)(s, 1)ᵀ.

        def close(pose: Transform, other: Transform) -> bool:
            gap = pose.matrix - other.matrix
            distance = np.sqrt(abs(np.trace(gap @ moments @ gap.T)))
            return distance <= DISTINCT * min(pose.scale, 1) and pose.flipped == other.flipped

        kept: list[Transform] = []
        for pose in poses:
            if len(kept) != most and not any(close(pose, other) for other in kept):
                kept.append(pose)
        return kept

    def score(self, pose: Transform) -> float:
        """The evidence for a pose, to rank it among others. See `Level.score`."""
        return self.level(pose, 1).score(pose)

    def quality(self, pose: Transform) -> float:
        """The correlation of the smoothed features where the slices overlap."""
        return self.level(pose).agreement(pose).correlation

    def ceiling(self, pose: Transform) -> float:
        """The quality that two samples of the overlap's tissue would have, given their noise.

        Each slice's cells are dealt in two halves. The Spearman–Brown formula turns the correlation
        of the halves into the reliability of the whole slice.
        """
        level, (moving, fixed) = self.level(pose), self.patterns
        placed = replace(moving, positions=pose.apply(moving.positions))
        bandwidth = pose.scale * level.bandwidth
        own, other = (Image(pattern, bandwidth, bandwidth) for pattern in (placed, fixed))
        reliability = 1.0
        for pattern, opposite in ((placed, other), (fixed, own)):
            # The density is about 1 within the tissue, and has fallen to a half at its edge.
            pixels = opposite.pixels[opposite.values[:, 0] > 0.4]
            halves = (Image(pattern.rows(slice(k, None, 2)), bandwidth, bandwidth) for k in (0, 1))
            alike = max(Agreement(*(half.at(pixels) for half in halves)).correlation, 0)
            reliability *= 2 * alike / (1 + alike)
        return float(np.sqrt(reliability))

    def matches(self, pose: Transform, grade: float = BEYOND_CHANCE) -> bool:
        """Whether the quality reaches the share `grade` of the ceiling."""
        quality = self.quality(pose) if self.drawable else 0
        return quality >= LEAST_QUALITY and quality >= grade * self.ceiling(pose)

    def shares(self, pose: Transform) -> tuple[float, float]:
        """The share of the moving slice's cells in the overlap, and of the fixed slice's."""
        own, other = self._shared(pose)
        return float(own.mean()), float(other.mean())

    def masked_score(self, pose: Transform) -> float:
        """Like `score`, from the information of the shared cells alone."""
        return float(np.sqrt(self.level(pose).shares(pose).prod()) * self.masked_information(pose))

    def masked_information(self, pose: Transform) -> float:
        """The information in images of the shared cells alone, with no tissue beyond a cut."""
        rows = [np.flatnonzero(shared) for shared in self._shared(pose)]
        if min(map(len, rows)) < FEWEST_CELLS:
            return 0.0
        moving, fixed = (pattern.rows(r) for pattern, r in zip(self.patterns, rows, strict=True))
        return Level(moving, fixed, pose.scale, COARSE).agreement(pose).information

    def _shared(self, pose: Transform) -> tuple[Bools, Bools]:
        own, other = pose.apply(self.moving.positions), self.fixed.positions
        return shared_cells(own, other), shared_cells(other, own)


def _placing(cloud: Cloud) -> Transform:
    """From a cloud's normalised positions to the slice's own."""
    return Transform.of(cloud.radius * np.eye(len(cloud.centre)), cloud.centre)
