"""The pose of a slice against one that shares only a part of its tissue."""

from collections.abc import Sequence

import numpy as np

from tpdate_dist.alignment import doubts
from tpdate_dist.alignment.centred import LEAST_SCORE, best_reflection
from tpdate_dist.alignment.cross_correlation import all_turns, best_shifts, distinct
from tpdate_dist.alignment.doubts import Doubt
from tpdate_dist.alignment.gauss_newton import fit_similarity
from tpdate_dist.alignment.image_pair import ImagePair
from tpdate_dist.alignment.transform import Transform, homogeneous
from tpdate_dist.numerics.arrays import Floats

# So many of the cross-correlation's peaks are refined; twice as many if the scale is unknown.
PEAKS = 5
# The sizes that are tried for the moving slice, against the fixed one's.
SCALES = np.geomspace(0.5, 2, 9)
# The slices clearly cover different tissue if, on no more than this share of one's cells, they
# correlate this much better than whole on whole, halfway to the ceiling, and at this share of it.
MOST_SHARED = 0.85
CLEAR_GAIN = 0.05
CLEAR_MATCH = 0.8
# Less will do in the frames as given, since no search has picked them.
GIVEN_MATCH = 0.6
# With a lower ceiling than this, the features have too little pattern to tell.
LEAST_CEILING = 0.4
# An overlap is uniform along a direction if it keeps this share of its information when slid by two
# bandwidths. Those of real sections keep 0.2 to 0.7, and stripes all of it.
UNIFORM = 0.85


def ranked_poses(pair: ImagePair, turns: Sequence[Floats], *, scaling: bool) -> list[Transform]:
    """The distinct local optima that the cross-correlation leads to, best first."""
    moving, fixed = pair.patterns
    given = pair.unmoved.scale
    scales = [given]
    if scaling:
        # Where the sizes differ yet more, the units or the cells' spacing may still agree.
        hints = [given, fixed.spacing / (moving.spacing or np.inf)]
        scales = [*SCALES, *(s for s in hints if 0.1 < s < SCALES[0] or SCALES[-1] < s < 10)]
    peaks = [peak for scale in scales for peak in best_shifts(moving, fixed, turns, scale)]
    starts = [matrix for _, matrix in sorted(peaks, key=lambda peak: -peak[0])]
    poses = [
        Transform(starts[k]) for k in distinct(starts, moving.positions, PEAKS * (1 + scaling))
    ]
    poses = [fit_similarity(pair.level(pose), pose, scaling=scaling) for pose in poses]
    poses.sort(key=lambda pose: -pair.score(pose))
    return [poses[k] for k in distinct([pose.matrix for pose in poses], moving.positions, PEAKS)]


def widest(pair: ImagePair, pose: Transform) -> Transform:
    """`pose`, slid to a larger overlap for as long as that matches as well.

    Where the shared part is uniform along a direction, only the tissue beyond it fixes the shift.
    """
    inward = -pose.apply(np.zeros((1, pair.dim)))[0]
    steps = int(np.linalg.norm(inward) / (pose.scale * pair.level(pose).bandwidth))
    if not steps:
        return pose
    step, back = (Transform(homogeneous(np.eye(pair.dim), k * inward / steps)) for k in (1, -2))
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


def mirror_lead(pair: ImagePair, pose: Transform, *, scaling: bool) -> float:
    """By what share the best reflection matches more closely than `pose`, if it is a rival.

    Their scores would favour half of a symmetric tissue, which mirrored overlaps all of the other.
    """
    mirrored = ranked_poses(pair, all_turns(pair.dim, [True]), scaling=scaling)[0]
    if pair.score(mirrored) < max(pair.score(pose) / 2, LEAST_SCORE):
        return 0.0
    theirs, ours = (pair.level(p, 1).agreement(p).information for p in (mirrored, pose))
    return theirs / max(ours, LEAST_SCORE) - 1


def coverage_doubts(pair: ImagePair, turn: Floats, mode: str) -> list[Doubt]:
    """Whether a part of each slice matches clearly better than the wholes, turned by `turn`."""
    centred = Transform(homogeneous(turn, np.zeros(pair.dim)))
    whole = pair.quality(centred)
    if pair.ceiling(centred) < max(LEAST_CEILING, whole + CLEAR_GAIN):
        return []
    poses = [pair.unmoved]
    if mode != "none":
        turns = [turn, np.eye(pair.dim)]
        if mode != "keep" and pair.dim == 2:
            turns = all_turns(2, (False, True) if mode == "mirror" else (False,))
        poses += ranked_poses(pair, turns, scaling=False)[:1]
    best = max(poses, key=pair.score)
    ceiling = pair.ceiling(best)
    least = max(whole + CLEAR_GAIN, (whole + ceiling) / 2, LEAST_CEILING)
    if pair.quality(best) < max(
        least, (GIVEN_MATCH if best is poses[0] else CLEAR_MATCH) * ceiling
    ):
        return []
    shares = pair.shares(best)
    if min(shares) >= MOST_SHARED:
        return []
    face_down = mode in ("keep", "rigid") and pair.quality(best_reflection(pair)) > pair.quality(
        best
    )
    return [] if face_down else [doubts.partial(*shares)]
