"""The transform that lays one slice on another.

A search proposes a few poses. The rules that choose among them are here, and are the same for both
searches: `best_pose` for ties, and `mirror_lead` for a slice that may lie face down.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from tpdate_dist.alignment import doubts
from tpdate_dist.alignment.by_correlation import (
    CHANCE_RIVAL,
    CHANCE_SCORE,
    LEAST_SHARE,
    CorrelationSearch,
)
from tpdate_dist.alignment.by_transport import STANDARD_ERRORS, TransportSearch
from tpdate_dist.alignment.doubts import Doubt
from tpdate_dist.alignment.image_pair import CLEAR_LEAD, CLEAR_MATCH, FEWEST_CELLS, ImagePair
from tpdate_dist.alignment.rotations import degrees
from tpdate_dist.alignment.transform import Transform
from tpdate_dist.interface.errors import InputError, Option

MODES = ("keep", "rigid", "mirror", "none")
# Images with less information than this, in nats, show too little pattern to tell poses apart.
LEAST_INFORMATION = 0.5
# Under "keep", whole slices are turned only if that lowers the cost by this share.
LEAD_TO_TURN = 0.03
# Under "keep", parts stay as they lie while that reaches this share of the best pose's score.
GOOD_ENOUGH = 0.75
# Beyond this turn, the other way round is nearly as short, so the arc between slices is a guess.
LARGEST_CREDIBLE_DEGREES = 135.0
# Slices cover the same tissue if this share of each one's cells lies in the overlap.
MOST_SHARED = 0.85
# A change of size by less than this factor moves the rim by less than a bandwidth of the images.
LEAST_GROWTH = 1.08

Step = tuple[Transform, list[Doubt]]


class NothingShared(InputError):
    """No overlap can be found. `align_pair` leaves the slice's name for its caller to put first."""


class Search(Protocol):
    """A way to find poses of a pair of slices, and to compare them."""

    @property
    def pair(self) -> ImagePair: ...

    def optima(self, sides: Iterable[bool]) -> list[Transform]:
        """A few distinct local optima, best first. A true side stands for the reflections."""

    def beats(self, winner: Transform, loser: Transform) -> bool:
        """Whether one pose is clearly better than another, by this search's own measure."""

    def overrules(self, winner: Transform, given: Transform) -> bool:
        """Whether a pose beats the one that the user gave, and not by a chance match."""

    def closeness(self, pose: Transform) -> float:
        """How well the fine detail of the images agrees near a pose, in nats."""


@dataclass(frozen=True)
class Method:
    """How to align.

    In `mode`, "rigid" takes the best rotation, and "mirror" the best rotation or reflection.
    "keep" takes the smallest turn that no other clearly beats. "none" gives the identity.
    `deform` is "none", "scale" or "warp", and `partial` whether the slices may overlap in part.
    """

    mode: str
    partial: bool = False
    deform: str = "none"
    seed: int = 0

    def __post_init__(self) -> None:
        if self.mode not in MODES:
            raise ValueError(f"The alignment mode is {self.mode!r}, but must be one of {MODES}.")

    @property
    def own_frames(self) -> bool:
        """Whether each slice lies in a frame of its own, which means nothing."""
        return self.mode in ("rigid", "mirror")

    @property
    def between_samples(self) -> "Method":
        """Unless nothing is to be aligned, each sample of a slice lies in a frame of its own."""
        return replace(self, mode="rigid") if self.mode == "keep" else self

    def search(self, pair: ImagePair) -> Search:
        return CorrelationSearch(pair, self.deform) if self.partial else TransportSearch(pair)


def align_pair(pair: ImagePair, method: Method, flip: bool | None = None) -> Step:
    """Find the map T under which the moving slice's features at s match the fixed one's at T(s).

    Parameters
    ----------
    pair : ImagePair
        The two slices, in two or three dimensions.
    method : Method
        The maps that are allowed, and whether the slices overlap in part.
    flip : bool, optional
        Under "mirror", whether T is to turn the slice over. By default the data decide.

    Returns
    -------
    T, in the slices' own units, and the reasons to doubt it.
    """
    if flip is not None and method.mode != "mirror":
        raise ValueError(f"Only a mirror alignment can be told to flip, not {method.mode!r}.")
    sides = (False, True) if method.mode == "mirror" and flip is None else (bool(flip),)
    if method.mode == "none":
        return Transform.identity(pair.dim), []
    if method.partial:
        return _part_on_part(pair, method, sides)
    if method.mode == "keep":
        return _least_turn(pair)
    return _whole_on_whole(pair, method, sides)


def best_pose(search: Search, poses: list[Transform]) -> tuple[Transform, list[Transform]]:
    """The best of a search's optima, and the others that remain tied with it.

    Among the poses that the search cannot tell from its first, the images' fine detail decides if
    one pose has a clear lead there. Otherwise the first stays.
    """
    tied = [poses[0], *(pose for pose in poses[1:] if not search.beats(poses[0], pose))]
    if len(tied) > 1 and search.pair.drawable:
        closeness = {pose: max(search.closeness(pose), LEAST_INFORMATION) for pose in tied}
        least = max(closeness.values()) / (1 + CLEAR_LEAD)
        tied = [pose for pose in tied if closeness[pose] >= least]
    return tied[0], tied[1:]


def mirror_lead(search: Search, pose: Transform) -> float:
    """The share by which the best reflection matches more closely than `pose`.

    As in `best_pose`, the images are asked only if the search cannot tell. Otherwise the lead is
    infinite or 0.
    """
    pair, mirrored = search.pair, search.optima([True])[0]
    if search.overrules(mirrored, pose):
        return np.inf
    if search.beats(pose, mirrored) or not pair.matches(mirrored):
        return 0.0
    if pair.score(mirrored) < LEAST_INFORMATION:
        return 0.0
    return search.closeness(mirrored) / max(search.closeness(pose), LEAST_INFORMATION) - 1


def _least_turn(pair: ImagePair) -> Step:
    """The smallest turn that no other clearly beats, and a shift only if that is beyond noise."""
    search, identity = TransportSearch(pair), Transform.identity(pair.dim)
    moving, fixed = pair.moving, pair.fixed
    shift, found = fixed.centre - moving.centre, []
    if 0 < 2 * (moving.radius + fixed.radius) < np.linalg.norm(shift):
        found = [doubts.unrelated("lies far from its neighbour, for a tissue of its size.")]

    poses = search.optima([False])
    if not search.overrules(poses[0], identity, LEAD_TO_TURN):
        # Each centre has the standard error radius / √n, of which one axis has half the variance.
        variance = sum(cloud.radius**2 / len(cloud.positions) for cloud in (moving, fixed)) / 2
        beyond_noise = shift @ shift > STANDARD_ERRORS**2 * variance
        return Transform.of(identity.turn, shift) if beyond_noise else identity, found
    least = _smallest(pose for pose in poses if not search.beats(poses[0], pose, LEAD_TO_TURN))
    if (angle := degrees(least.turn)) > LARGEST_CREDIBLE_DEGREES:
        found = [doubts.unrelated(f"is turned by about {angle:.0f}° against its neighbour.")]
    return search.centre_on_centre(least), found


def _whole_on_whole(pair: ImagePair, method: Method, sides: tuple[bool, ...]) -> Step:
    search = TransportSearch(pair)
    best, ties = best_pose(search, search.optima(sides))
    rigid, found = search.centre_on_centre(best), doubts.near_ties(best, ties)
    if method.deform == "none" or not pair.drawable:
        return rigid, found
    transform = pair.transform(pair.refined(Transform.of(rigid.turn), method.deform))
    # The log ratio of two radii, each from n cells, has a standard error of about 0.5 / √n. Where
    # no warp was found, a scale within 2.4 standard errors is put down to noise as well.
    noise = 0.5 / np.sqrt(min(len(pair.moving.positions), len(pair.fixed.positions)))
    undeformed = not transform.warps and abs(np.log(transform.scale)) < 2.4 * noise
    return rigid if method.deform == "warp" and undeformed else transform, found


def _part_on_part(pair: ImagePair, method: Method, sides: tuple[bool, ...]) -> Step:
    if not pair.drawable:
        raise NothingShared(
            "or its neighbour has too few cells to tell which part they share: that takes "
            f"{FEWEST_CELLS}. Use {Option('overlap', 'full')}."
        )
    search = CorrelationSearch(pair, method.deform)
    poses = search.optima(sides)
    best, ties = best_pose(search, poses)
    rival = max((pair.score(pose) for pose in poses if pose is not best), default=0)
    by_chance = not pair.matches(best) or pair.score(best) < min(CHANCE_SCORE, rival / CHANCE_RIVAL)
    weak = not pair.matches(best, CLEAR_MATCH)
    if method.mode == "keep":
        given = pair.unmoved
        stands = by_chance or pair.masked_score(given) >= GOOD_ENOUGH * pair.masked_score(best)
        if stands and max(pair.level(given).shares(given)) >= LEAST_SHARE:
            return Transform.identity(pair.dim), []
        best, ties = _smallest([best, *ties]), []
    elif (by_chance or weak) and _has_grown(pair, sides, best):
        return _whole_on_whole(pair, method, sides)
    if by_chance:
        raise NothingShared(
            "shares no recognisable tissue with its neighbour: no overlap matches clearly better "
            "than chance. Check that they are neighbours. If one may be turned over, use "
            f"{Option('align', 'mirror')}; if they cover the same tissue, "
            f"{Option('overlap', 'full')}; and if they lie in one frame already, "
            f"{Option('align', 'none')}."
        )
    found = doubts.near_ties(best, ties)
    if weak and (method.mode == "keep" or min(pair.shares(best)) < MOST_SHARED):
        found.append(doubts.weak(pair.quality(best), pair.ceiling(best)))
    return pair.transform(search.widest(best)), found


def _has_grown(pair: ImagePair, sides: tuple[bool, ...], part: Transform) -> bool:
    """Whether no part matches well because the whole tissue has grown or shrunk.

    Brought to one size, the wholes must then match beyond chance, at one turn alone, and about as
    well as the best `part` does.
    """
    if abs(np.log(pair.unmoved.scale)) < np.log(LEAST_GROWTH):
        return False
    search = TransportSearch(pair)
    whole, ties = best_pose(search, search.optima(sides))
    return not ties and pair.matches(whole) and pair.score(whole) > CHANCE_RIVAL * pair.score(part)


def _smallest(poses: Iterable[Transform]) -> Transform:
    return min(poses, key=lambda pose: degrees(pose.turn))
