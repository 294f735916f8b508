"""Rate an aligned series, and look for what its settings left out.

Those are a slice that is several samples side by side, a crop, a slice that lies face down, and
frames that were kept but mean nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from tpdate_dist.alignment import doubts
from tpdate_dist.alignment.by_correlation import CorrelationSearch
from tpdate_dist.alignment.by_transport import TransportSearch
from tpdate_dist.alignment.cloud import Cloud, normalise
from tpdate_dist.alignment.doubts import Doubt
from tpdate_dist.alignment.image_pair import CLEAR_LEAD, CLEAR_MATCH, FAIR_MATCH, ImagePair
from tpdate_dist.alignment.overlap import separate_pieces
from tpdate_dist.alignment.pair import MOST_SHARED, Method, best_pose, mirror_lead
from tpdate_dist.alignment.rotations import candidate_turns, degrees, rotation_vector
from tpdate_dist.alignment.transform import Transform
from tpdate_dist.numerics.arrays import Floats

# Another pose is worth a warning only if it raises the quality, a correlation, by this much.
CLEAR_GAIN = 0.05
# With a lower ceiling than this, the features have too little pattern to show a crop.
LEAST_CEILING = 0.4
# A slice is face down if its mirror image has a clear lead against both neighbours, or this lead
# against one. A symmetric brain section that is turned over loses a share of only 0.2 to 0.3.
LEAD_ON_ONE = 0.5
# A living tissue seldom turns this far one way and then this far back.
REVERSAL_DEGREES = 20.0

# Each doubt comes with the number of the slice that it is about.
Doubts = list[tuple[int, Doubt]]


@dataclass(frozen=True)
class Link:
    """How a slice lies on the one before it, once aligned.

    `quality` is the correlation of their smoothed features where they overlap, and `ceiling` what
    two samples of one tissue would reach. Both are None for a handful of cells. `size` is the
    ratio of their radii.
    """

    quality: float | None
    ceiling: float | None
    size: float


@dataclass(frozen=True)
class Rating:
    """All that `review` needs of a slice and the one before it, on which `step` lays it.

    `causes` are what in the tissue could explain a poor match. `lead` is the share by which the
    slice's mirror image would match better, and `unsure` has the doubts of `align_pair`.
    """

    step: Transform
    link: Link
    causes: Sequence[tuple[int, Doubt]] = ()
    lead: float = 0.0
    unsure: Sequence[Doubt] = ()


def rate(k: int, pair: ImagePair, step: Transform, method: Method) -> Rating:
    """How slice k lies on the one before it, under the transform `step`."""
    if not pair.drawable:
        return Rating(step, Link(None, None, 1.0))
    pose, centred = pair.pose(step), Transform.of(step.turn)
    quality, ceiling = pair.quality(pose), pair.ceiling(pose)
    sides = (k, pair.moving, pair.fixed), (k - 1, pair.fixed, pair.moving)
    causes = [(j, d) for j, own, other in sides for d in _pieces(own, other, quality, pair.seed)]
    if not causes and not method.partial:
        causes = [(k, doubt) for doubt in _cropped(pair, centred, method.mode)]
    lead, as_good_as_can_be = 0.0, LEAST_CEILING <= ceiling <= quality + CLEAR_GAIN
    if method.mode in ("keep", "rigid") and not causes and not as_good_as_can_be:
        lead = mirror_lead(method.search(pair), pose if method.partial else centred)
    return Rating(step, Link(quality, ceiling, pose.scale), causes, lead)


def review(ratings: Sequence[Rating], method: Method, found: Doubts) -> Doubts:
    """All doubts about a series, in its order. A doubt that explains others takes their place.

    `ratings[k]` rates slice k + 1 on slice k, and `found` has the doubts that arose in placing.
    """
    causes = [cause for rating in ratings for cause in rating.causes]
    explained = {k for k, rating in enumerate(ratings, 1) if rating.causes}
    leads = {k: rating.lead for k, rating in enumerate(ratings, 1)}
    turned: Doubts = []
    for k in range(1, len(ratings) + 1):
        if (k - 1, doubts.FACE_DOWN) in turned:
            explained.add(k)
        elif min(leads[k], leads.get(k + 1, 0)) > CLEAR_LEAD:
            turned.append((k, doubts.FACE_DOWN))
        elif leads[k] > LEAD_ON_ONE:
            turned.append((k, doubts.TURNED_OVER))
    # A crop does not explain a slice that seems damaged, but one that lies face down does.
    found = [(k, doubt) for k, doubt in found if k not in explained or doubt == doubts.DAMAGED]
    found = [(k, doubt) for k, doubt in found if k not in dict(turned)]
    if method.mode == "keep":
        turns = [rating.step.turn for rating in ratings]
        found += [
            (k, d) for k, d in _reversals(turns) if k not in {*explained, *dict(turned + found)}
        ]
    return sorted(dict.fromkeys([*causes, *turned, *found]), key=lambda doubt: doubt[0])


def _pieces(own: Cloud, other: Cloud, quality: float, seed: int) -> list[Doubt]:
    """Whether `own` is several copies of `other`, each matching better than its own `quality`."""
    pieces = separate_pieces(own.positions)
    if len(pieces) <= len(separate_pieces(other.positions)):
        return []
    for rows in pieces:
        piece = normalise(own.features[rows] + own.mean, own.positions[rows], seed)
        search = TransportSearch(alone := ImagePair(piece, other, seed))
        pose, _ = best_pose(search, search.optima([False, True]))
        if not alone.matches(pose, FAIR_MATCH) or alone.quality(pose) < quality + 2 * CLEAR_GAIN:
            return []
    return [doubts.pieces(len(pieces))]


def _cropped(pair: ImagePair, centred: Transform, mode: str) -> list[Doubt]:
    """Whether a part of each slice matches clearly better than the wholes do when `centred`.

    The part must close at least half of the distance from the wholes' quality to the ceiling.
    """
    whole = pair.quality(centred)
    if pair.ceiling(centred) < max(LEAST_CEILING, whole + CLEAR_GAIN):
        return []
    best = given = pair.unmoved
    if mode != "none":
        turns = [centred.turn, given.turn]
        if mode != "keep" and pair.dim == 2:
            turns = candidate_turns(2, [False, True] if mode == "mirror" else [False], fine=True)
        best = max(given, CorrelationSearch(pair).peaks(turns)[0], key=pair.score)
    quality = pair.quality(best)
    if quality < max(whole + CLEAR_GAIN, LEAST_CEILING) or 2 * quality < whole + pair.ceiling(best):
        return []
    # A lower grade will do for the frames as given, since no search has picked them out of many.
    matches = pair.matches(best, FAIR_MATCH if best is given else CLEAR_MATCH)
    if not matches or min(shares := pair.shares(best)) >= MOST_SHARED:
        return []
    if mode in ("keep", "rigid"):
        # A symmetric tissue that lies face down also matches in part, but better still as a whole.
        search = TransportSearch(pair)
        if pair.quality(search.on_images(search.optima([True])[0])) > quality:
            return []
    return [doubts.partial(*shares)]


def _reversals(turns: Sequence[Floats]) -> Doubts:
    found = []
    for k, (first, second) in enumerate(pairwise(turns), 2):
        large = min(degrees(first), degrees(second)) > REVERSAL_DEGREES
        if large and rotation_vector(first) @ rotation_vector(second) < 0:
            text = (
                f"is turned back by {degrees(second):.0f}° after its neighbour turned "
                f"{degrees(first):.0f}° the other way."
            )
            found.append((k, doubts.unrelated(text)))
    return found
