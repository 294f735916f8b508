"""The poses of a slice against one that it covers only in part, by masked cross-correlation.

For each turn and scale, Fourier transforms give the concordance ρ of the two images over their
shared area A at every shift at once. A pose scores −A log(1 − ρ²), a Gaussian log-likelihood ratio.
The highest peaks are then refined by Gauss–Newton steps.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from tpdate_dist.alignment.gauss_newton import fit_similarity
from tpdate_dist.alignment.image_pair import CLEAR_LEAD, POSES_KEPT, ImagePair
from tpdate_dist.alignment.images import (
    MARGIN,
    SPACINGS,
    TINY,
    Image,
    Pattern,
    concordance,
    local_means,
)
from tpdate_dist.alignment.rotations import candidate_turns
from tpdate_dist.alignment.transform import Transform
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.numerics.groups import draw

# The images' bandwidth, by dimension, in radii of the smaller slice. It is about as far as the rim
# moves in half of the step between two candidate turns, so that no peak falls between them.
BANDWIDTH = {2: 0.12, 3: 0.25}
# Any two slices agree somewhere on an overlap of less than this share of the smaller one.
LEAST_SHARE = 0.15
# The best of all overlaps is put down to chance if it scores less than CHANCE_SCORE, and another
# reaches the share CHANCE_RIVAL of that. Disjoint parts of real sections score 0.2 to 1, with
# rivals at 0.6 or more. True neighbours score 1.1 to 5, with rivals below 0.45.
CHANCE_SCORE = 1.2
CHANCE_RIVAL = 0.55
# The number of peaks that are refined. It is doubled if the scale is unknown.
PEAKS = 5
# The sizes that are tried for the moving slice, relative to the fixed one.
SCALES = np.geomspace(0.5, 2, 9)
# An overlap is uniform along a direction if it keeps this share of its information when it is slid
# by two bandwidths. Overlaps of real sections keep 0.2 to 0.7, and stripes keep all of it.
UNIFORM = 0.85


@dataclass(frozen=True)
class CorrelationSearch:
    """The `pair.Search` for slices that overlap in part. Poses may undo what `deform` names."""

    pair: ImagePair
    deform: str = "none"

    def optima(self, sides: Iterable[bool]) -> list[Transform]:
        peaks = self.peaks(candidate_turns(self.pair.dim, sides, fine=True))
        poses = self._best_first(self.pair.refined(p, self.deform) for p in peaks[:POSES_KEPT])
        # The score misleads between the two sides (see `beats`), so the closer one goes first.
        mirrored = [
            p for p in poses if p.flipped != poses[0].flipped and not self.beats(poses[0], p)
        ]
        first = max([poses[0], *mirrored], key=self.closeness)
        return [first, *(pose for pose in poses if pose is not first)]

    def beats(self, winner: Transform, loser: Transform) -> bool:
        """A score grows with the overlap, which misleads between a pose and its mirror image.

        One half of a symmetric tissue, mirrored, overlaps all of the other half. So a pose with the
        other side up is beaten only by twice its score.
        """
        factor = 1 + CLEAR_LEAD if winner.flipped == loser.flipped else 2
        return self.pair.score(winner) > factor * self.pair.score(loser)

    def overrules(self, winner: Transform, given: Transform) -> bool:
        return self.beats(winner, given) and self.pair.score(winner) >= CHANCE_SCORE

    def closeness(self, pose: Transform) -> float:
        return self.pair.level(pose, 1).agreement(pose).information

    def peaks(self, turns: Sequence[Floats]) -> list[Transform]:
        """The best poses near these turns, after a first refinement on coarse images."""
        pair, (moving, fixed), scaling = self.pair, self.pair.patterns, self.deform != "none"
        scales = [pair.unmoved.scale]
        if scaling:
            # Where the sizes differ yet more, the units or the cells' spacing may still agree.
            hints = [*scales, fixed.spacing / (moving.spacing or np.inf)]
            scales = [*SCALES, *(s for s in hints if 0.1 < s < SCALES[0] or SCALES[-1] < s < 10)]
        found = [peak for scale in scales for peak in _best_shifts(moving, fixed, turns, scale)]
        found.sort(key=lambda peak: -peak[0])
        starts = pair.distinct((pose for _, pose in found), PEAKS * (1 + scaling))
        return self._best_first(fit_similarity(pair.level(p), p, scaling=scaling) for p in starts)

    def widest(self, pose: Transform) -> Transform:
        """`pose`, slid to a larger overlap for as long as that matches as well.

        Where the overlap is uniform along a direction, only the tissue beyond it fixes the shift.
        """
        pair, inward = self.pair, -pose.apply(np.zeros((1, self.pair.dim)))[0]
        steps = int(np.linalg.norm(inward) / (pose.scale * pair.level(pose).bandwidth))
        if not steps:
            return pose
        step, back = (Transform.of(np.eye(pair.dim), k * inward / steps) for k in (1, -2))
        if pair.masked_information(pose.then(back)) < UNIFORM * pair.masked_information(pose):
            return pose
        score = pair.masked_score(pose)
        for _ in range(steps):
            slid = pose.then(step)
            previous, score = score, pair.masked_score(slid)
            if score <= previous:
                break
            pose = slid
        return pose

    def _best_first(self, poses: Iterable[Transform]) -> list[Transform]:
        return self.pair.distinct(sorted(poses, key=self.pair.score, reverse=True))


def _best_shifts(
    moving: Pattern, fixed: Pattern, turns: Sequence[Floats], scale: float
) -> list[tuple[float, Transform]]:
    """For each turn, the score and the pose of the best shift."""
    dim = moving.positions.shape[1]
    # A slice many times larger than the other is drawn no finer than 0.04 of its own radius.
    bandwidth = max(BANDWIDTH[dim] * min(scale, 1), 0.04 * max(scale, 1))
    bandwidth = max(bandwidth, SPACINGS * scale * moving.spacing, SPACINGS * fixed.spacing)
    moving, target = _thinned(moving), Image(_thinned(fixed), bandwidth, bandwidth)
    images = [Image(moving.moved(scale * turn), bandwidth, bandwidth) for turn in turns]
    longest = np.max([image.shape for image in images], axis=0)
    # The margins hold no tissue, so they may wrap around.
    shape = [fft.next_fast_len(int(n - 2 * MARGIN), real=True) for n in longest + target.shape]
    theirs, their_area = _spectra(target, shape)

    found = []
    for turn, image in zip(turns, images, strict=True):
        ours, our_area = _spectra(image, shape)
        ours = ours.conj()
        # Over the overlap at each shift: its area, and the sums of (‖x‖² + ‖y‖²)/2, x · y, x and y.
        products = [
            ours[:1] * theirs[:1],
            (ours[1:2] * theirs[:1] + ours[:1] * theirs[1:2]) / 2,
            (ours[2:] * theirs[2:]).sum(axis=0, keepdims=True),
            ours[2:] * theirs[:1],
            ours[:1] * theirs[2:],
        ]
        sums = fft.irfftn(np.concatenate(products), shape).reshape(-1, int(np.prod(shape)))
        shifts = np.flatnonzero(
            sums[0] >= min(LEAST_SHARE * min(our_area, their_area), sums[0].max())
        )
        area, moments = sums[0, shifts], sums[1:, shifts] / sums[0, shifts]
        x, y = np.split(moments[2:], 2)
        rho = concordance(
            moments[1] - (x * y).sum(axis=0),
            moments[0] - (x * x + y * y).sum(axis=0) / 2,
            np.square(x + y).sum(axis=0) / 4,
            np.square(x - y).sum(axis=0),
        )
        scores = (TINY - np.log1p(-rho * rho)) * area / np.sqrt(our_area * their_area)
        step = np.array(np.unravel_index(shifts[scores.argmax()], shape))
        step = np.where(step < np.array(target.shape) - MARGIN, step, step - shape)
        shift = target.origin - image.origin + bandwidth * step
        found.append((float(scores.max()), Transform.of(scale * turn, shift)))
    return found


def _thinned(pattern: Pattern) -> Pattern:
    """Six channels of 4,000 cells are enough to find a peak. Its refinement then takes all."""
    leading = replace(pattern, channels=pattern.channels[:, :6])
    return leading.rows(draw(len(pattern.positions), 4000, 0))


def _spectra(image: Image, shape: Sequence[int]) -> tuple[np.ndarray, float]:
    """The transforms of w, w ‖x‖² and w x, for the tissue's mask w and the channels x; and Σ w."""
    mask, means = np.minimum(image.values[:, 0], 1) ** 2, local_means(image.values).T
    layers = mask * np.vstack([np.ones_like(mask), np.square(means).sum(axis=0), means])
    return fft.rfftn(layers.reshape(-1, *image.shape).astype(np.float32), shape), float(mask.sum())
