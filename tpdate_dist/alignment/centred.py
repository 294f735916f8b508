"""The rigid motion that lays a slice on one that covers the same tissue, centre on centre."""

import numpy as np

from tpdate_dist.alignment import doubts
from tpdate_dist.alignment.doubts import Doubt
from tpdate_dist.alignment.gauss_newton import fit_similarity
from tpdate_dist.alignment.image_pair import ImagePair
from tpdate_dist.alignment.patches import find_patches
from tpdate_dist.alignment.poses import Pose, PoseSearch
from tpdate_dist.alignment.rigid import degrees
from tpdate_dist.alignment.transform import Transform, homogeneous
from tpdate_dist.numerics.arrays import Floats

# Few patches tell poses apart, and more then fix the angle of the chosen one.
SEARCH_PATCHES = 160
FINAL_PATCHES = 500
# One pose beats another when it is cheaper by this many standard errors, and by a share of its
# cost. The share is for large slices, where the slightest asymmetry of a section is beyond noise.
# It is higher between far-apart poses, since an uneven cut can favour the wrong one by as much.
STANDARD_ERRORS = 4.0
SHARE_TO_TURN = 0.03
SHARE_TO_BE_SURE = 0.08
# The images, which see finer detail, settle a near tie if one pose scores this much more.
CLEAR_LEAD = 0.15
# Below this score, the images show too little pattern to settle anything.
LEAST_SCORE = 0.5
# Beyond this the other way round is nearly as short, so the arc is a guess.
LARGEST_CREDIBLE_DEGREES = 135.0


def least_turn(pair: ImagePair) -> tuple[Transform, list[Doubt]]:
    """The smallest turn that no other clearly beats, and none if the evidence is within noise."""
    search, identity = _search(pair, SEARCH_PATCHES), np.eye(pair.dim)
    turns = search.optima(flipped=False)
    by_size = [search.pose(identity), *sorted(turns, key=lambda pose: degrees(pose.matrix))]
    chosen = next(pose for pose in by_size if not _beats(search, turns[0], pose, SHARE_TO_TURN))
    moving, fixed = pair.moving, pair.fixed
    shift = fixed.centre - moving.centre

    found = _turned_over(search, turns[0])
    if not found and (angle := degrees(chosen.matrix)) > LARGEST_CREDIBLE_DEGREES:
        found = [doubts.unrelated(f"is turned by about {angle:.0f}° against its neighbour.")]
    if not found and 0 < 2 * (moving.radius + fixed.radius) < np.linalg.norm(shift):
        found = [doubts.unrelated("lies far from its neighbour, for a tissue of its size.")]

    if not np.array_equal(chosen.matrix, identity):
        return _centre_on_centre(pair, chosen.matrix), found
    variance = sum(cloud.radius**2 / len(cloud.positions) for cloud in (moving, fixed))
    beyond_noise = shift @ shift > STANDARD_ERRORS**2 * variance / 2
    return Transform(homogeneous(identity, shift if beyond_noise else 0 * shift)), found


def best_turn(pair: ImagePair, sides: tuple[bool, ...]) -> tuple[Transform, list[Doubt]]:
    """The best rotation, or for a true side reflection."""
    search = _search(pair, SEARCH_PATCHES)
    poses = [pose for flipped in sides for pose in search.optima(flipped=flipped)]
    best, *others = sorted(poses, key=lambda pose: round(pose.cost, 9))
    rivals = [pose for pose in others if not _beats(search, best, pose)]
    if rivals and pair.drawable:
        scores = np.array([pair.score(_near(pair, pose.matrix)) for pose in (best, *rivals)])
        runner_up, winner = np.sort(scores)[-2:]
        if winner > max((1 + CLEAR_LEAD) * runner_up, LEAST_SCORE):
            best, rivals = (best, *rivals)[scores.argmax()], []
    found = [
        doubts.near_tie(rival.matrix @ best.matrix.T, abs(rival.cost / max(best.cost, 1e-9) - 1))
        for rival in rivals[:1]
    ]
    return _centre_on_centre(pair, best.matrix), found


def best_reflection(pair: ImagePair) -> Transform:
    return _near(pair, _search(pair, SEARCH_PATCHES).optima(flipped=True)[0].matrix)


def mirror_lead(pair: ImagePair, turn: Floats) -> float:
    """By what share the best reflection outscores the rotation `turn`, if they show a pattern."""
    return pair.score(best_reflection(pair)) / max(pair.score(_near(pair, turn)), LEAST_SCORE) - 1


def _near(pair: ImagePair, turn: Floats) -> Transform:
    """The pose at which the images agree best, near `turn` with centre on centre."""
    pose = Transform(homogeneous(turn, np.zeros(pair.dim)))
    return fit_similarity(pair.level(pose), pose, scaling=False)


def _centre_on_centre(pair: ImagePair, turn: Floats) -> Transform:
    turn = _search(pair, FINAL_PATCHES).refine(turn).matrix
    return Transform(homogeneous(turn, pair.fixed.centre - turn @ pair.moving.centre))


def _search(pair: ImagePair, count: int) -> PoseSearch:
    return PoseSearch(*(find_patches(c, count, pair.seed) for c in (pair.moving, pair.fixed)))


def _beats(search: PoseSearch, winner: Pose, loser: Pose, share: float = SHARE_TO_BE_SURE) -> bool:
    lead = loser.cost - winner.cost
    if lead <= share * winner.cost + 1e-9:
        return False
    return lead > STANDARD_ERRORS * search.noise(winner, loser)


def _turned_over(search: PoseSearch, best: Pose) -> list[Doubt]:
    mirrored = search.optima(flipped=True)[0]
    if not _beats(search, mirrored, best):
        return []
    return [doubts.turned_over(1 - mirrored.cost / best.cost)]
