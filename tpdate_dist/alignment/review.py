"""Rate an aligned series, and look for what its settings left out."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tpdate_dist.alignment import centred, doubts
from tpdate_dist.alignment.doubts import Doubt
from tpdate_dist.alignment.image_pair import ImagePair
from tpdate_dist.alignment.overlap import separate_pieces
from tpdate_dist.alignment.pair import CHANCE_QUALITY, Method
from tpdate_dist.alignment.partial import CLEAR_GAIN, coverage_doubts, mirror_lead
from tpdate_dist.alignment.patches import Cloud, normalise
from tpdate_dist.alignment.rigid import degrees, rotation_vector
from tpdate_dist.alignment.transform import Transform, homogeneous
from tpdate_dist.numerics.arrays import Floats

# A living tissue seldom turns this far one way and then this far back.
REVERSAL_DEGREES = 20.0
# A slice is face down if its mirror image scores this share more against both neighbours, or
# this against one. The two sides of a symmetric brain section differ by 0.2 to 0.3.
LEAD_ON_BOTH = 0.1
LEAD_ON_ONE = 0.5
# A piece resembles a slice at this share of the ceiling, if that beats the whole by this quality.
RESEMBLANCE = 0.6
PIECE_GAIN = 0.1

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
    """All that `review` needs of a slice and the one before it.

    `causes` are what in the tissue could explain a poor match. `turn` lays the one on the other,
    and `lead` is the share by which its mirror image would match better.
    """

    link: Link
    causes: Doubts
    turn: Floats
    lead: float = 0.0


def rate(k: int, pair: ImagePair, transform: Transform, method: Method, slices: int) -> Rating:
    """How slice k, of a series of so many `slices`, lies on the one before it."""
    link, causes = _link(k, pair, transform, method)
    # A lone pair under "keep" has no second neighbour to be face down against.
    wanted = method.mode == "rigid" or (method.mode == "keep" and slices > 2)
    if not wanted or (link.quality or 0) >= (link.ceiling or 0) - CLEAR_GAIN or k in dict(causes):
        return Rating(link, causes, transform.turn)
    if method.partial:
        lead = mirror_lead(pair, pair.pose(transform), scaling=method.deform != "none")
    else:
        lead = centred.mirror_lead(pair, transform.turn)
    return Rating(link, causes, transform.turn, lead)


def review(steps: Sequence[Rating], method: Method, found: Doubts) -> Doubts:
    """`steps[k]` rates slice k + 1 on slice k. A doubt that explains others takes their place."""
    causes = [(k, cause) for k, step in enumerate(steps, 1) for cause in step.causes]
    explained = {k for k, _ in causes}
    found = [(k, doubt) for k, doubt in found if k not in explained or doubt is doubts.DAMAGED]
    if method.mode in ("keep", "rigid"):
        found = _face_down(steps, method, found, explained)
    if method.mode == "keep":
        found += _reversals(steps, explained | {k for k, _ in found})
    return sorted(dict.fromkeys([*(cause for _, cause in causes), *found]), key=lambda d: d[0])


def _link(k: int, pair: ImagePair, transform: Transform, method: Method) -> tuple[Link, Doubts]:
    if not pair.drawable:
        return Link(None, None, 1.0), []
    pose = pair.pose(transform)
    link = Link(pair.quality(pose), pair.ceiling(pose), pose.scale)
    sides = (k, pair.moving, pair.fixed), (k - 1, pair.fixed, pair.moving)
    split = [(j, d) for j, own, other in sides for d in _pieces(own, other, pair, pose)]
    if split or method.partial:
        return link, split
    return link, [(k, doubt) for doubt in coverage_doubts(pair, transform.turn, method.mode)]


def _pieces(own: Cloud, other: Cloud, pair: ImagePair, pose: Transform) -> list[Doubt]:
    """Whether `own`, one of the pair, is several copies of the other."""
    pieces = separate_pieces(own.positions)
    if len(pieces) <= len(separate_pieces(other.positions)):
        return []
    for rows in pieces:
        piece = normalise(own.features[rows] + own.mean, own.positions[rows], pair.seed)
        alone = ImagePair(piece, other, pair.seed)
        if not alone.drawable:
            return []
        turn = centred.best_turn(alone, (False, True))[0].turn
        laid = Transform(homogeneous(turn, np.zeros(pair.dim)))
        least = max(
            RESEMBLANCE * alone.ceiling(laid), pair.quality(pose) + PIECE_GAIN, CHANCE_QUALITY
        )
        if alone.quality(laid) < least:
            return []
    return [doubts.pieces(len(pieces))]


def _face_down(
    steps: Sequence[Rating], method: Method, found: Doubts, explained: set[int]
) -> Doubts:
    """`found`, with each slice that is turned over against both of its neighbours named once."""
    known = {k for k, doubt in found if doubt.kind == "turned_over"}

    def lead(k: int) -> float:
        return np.inf if k in known else 0.0 if k in explained else steps[k - 1].lead

    down: list[int] = []
    for k in range(1, len(steps)):
        if k - 1 not in down and lead(k) > LEAD_ON_BOTH and lead(k + 1) > LEAD_ON_BOTH:
            down.append(k)
    covered = {*down, *(k + 1 for k in down)}
    found = [(k, doubt) for k, doubt in found if k not in covered]
    if method.mode == "rigid":
        others = [k for k in range(1, len(steps) + 1) if k not in covered and lead(k) > LEAD_ON_ONE]
        found += [(k, doubts.turned_over(lead(k))) for k in others]
    return found + [(k, doubts.FACE_DOWN) for k in down]


def _reversals(steps: Sequence[Rating], doubted: set[int]) -> Doubts:
    found = []
    for k, (first, second) in enumerate(pairwise(step.turn for step in steps), 2):
        large = min(degrees(first), degrees(second)) > REVERSAL_DEGREES
        if k not in doubted and large and rotation_vector(first) @ rotation_vector(second) < 0:
            text = (
                f"is turned back by {degrees(second):.0f}° after its neighbour turned "
                f"{degrees(first):.0f}° the other way."
            )
            found.append((k, doubts.unrelated(text)))
    return found
