"""The transform that lays one slice on another."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from tpdate_dist.alignment import centred, doubts
from tpdate_dist.alignment.cross_correlation import LEAST_SHARE, all_turns
from tpdate_dist.alignment.doubts import Doubt
from tpdate_dist.alignment.gauss_newton import fit_similarity
from tpdate_dist.alignment.image_pair import COARSE, FEWEST_CELLS, ImagePair
from tpdate_dist.alignment.images import TINY
from tpdate_dist.alignment.partial import CLEAR_MATCH, MOST_SHARED, ranked_poses, widest
from tpdate_dist.alignment.rigid import degrees
from tpdate_dist.alignment.transform import Transform, homogeneous
from tpdate_dist.alignment.warping import fit_warp
from tpdate_dist.interface.errors import InputError, Option

MODES = ("keep", "rigid", "mirror", "none")
# A warp is kept if the log of its Bayes factor is above this: "decisive" on Jeffreys's scale.
LEAST_EVIDENCE = 5.0
# The log ratio of two radii, each from n cells, has a standard error of about 0.5 / √n. A scale
# within this many over √n is taken for noise where no warp was found either.
SCALE_NOISE = 1.2
# Between poses of a partial overlap, a score within this share of the best is a near tie.
NEAR_TIE = 0.1
# Frames that mean something are kept while they reach this share of the best pose's score.
GOOD_ENOUGH = 0.75
# A match is put down to chance below this share of the ceiling or this quality, and below this
# score if another pose reaches this share of it. Disjoint parts of real sections score 0.2 to 1
# with rivals at 0.6 or more; true neighbours score 1.1 to 5 with rivals below 0.45.
CHANCE_SHARE = 0.4
CHANCE_QUALITY = 0.3
CHANCE_SCORE = 1.2
CHANCE_RIVAL = 0.55
# A change of size by less than this factor moves the rim by less than poses are told apart.
LEAST_GROWTH = 1.08


class NothingShared(InputError):
    """The text reads on from the name of the moving slice, which is number `index` of a series."""

    index = 0

    @classmethod
    @contextmanager
    def at(cls, index: int) -> Iterator[None]:
        try:
            yield
        except cls as error:
            error.index = index
            raise


@contextmanager
def named(names: Sequence[str]) -> Iterator[None]:
    """Complete the text of `NothingShared` with the name of its slice."""
    try:
        yield
    except NothingShared as error:
        raise InputError(f"{names[error.index]} {error}") from None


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
        return self.mode in ("rigid", "mirror")

    @property
    def between_samples(self) -> "Method":
        """Unless nothing is to be aligned, each sample of a slice lies in a frame of its own."""
        return replace(self, mode="rigid") if self.mode == "keep" else self


def align_pair(
    pair: ImagePair, method: Method, flip: bool | None = None
) -> tuple[Transform, list[Doubt]]:
    """The transform into the fixed slice's frame. Under "mirror", `flip` says which side is up."""
    if flip is not None and method.mode != "mirror":
        raise ValueError(f"Only a mirror alignment can be told to flip, not {method.mode!r}.")
    sides = (False, True) if method.mode == "mirror" and flip is None else (bool(flip),)
    if method.mode == "none":
        return Transform.identity(pair.dim), []
    if method.partial:
        return _in_part(pair, method, sides)
    if method.mode == "keep":
        return centred.least_turn(pair)
    return _whole_on_whole(pair, method, sides)


def _whole_on_whole(
    pair: ImagePair, method: Method, sides: tuple[bool, ...]
) -> tuple[Transform, list[Doubt]]:
    rigid, found = centred.best_turn(pair, sides)
    if method.deform == "none" or not pair.drawable:
        return rigid, found
    pose = refined(pair, Transform(homogeneous(rigid.turn, np.zeros(pair.dim))), method)
    transform = pair.transform(pose)
    cells = min(len(pair.moving.positions), len(pair.fixed.positions))
    same_size = abs(np.log(transform.scale)) < SCALE_NOISE / np.sqrt(cells)
    return rigid if method.deform == "warp" and same_size and not pose.warps else transform, found


def refined(pair: ImagePair, start: Transform, method: Method, outline: float = 1) -> Transform:
    """The best pose near the similarity `start`, with the outline's weight times `outline`."""
    pose, scaling = start, method.deform != "none"
    for coarseness in (COARSE, 1):
        pose = fit_similarity(pair.level(pose, coarseness), pose, scaling=scaling, outline=outline)
    if method.deform == "warp":
        # A bend can lead a similarity astray, so the warp starts from where that did.
        levels = [pair.level(start, coarseness) for coarseness in (2 * COARSE, COARSE, 1)]
        bent, evidence = fit_warp(levels, start, pair.moving.positions)
        if evidence > LEAST_EVIDENCE and pair.score(bent) > pair.score(pose):
            return bent
    return pose


def _in_part(
    pair: ImagePair, method: Method, sides: tuple[bool, ...]
) -> tuple[Transform, list[Doubt]]:
    if not pair.drawable:
        raise NothingShared(
            "or its neighbour has too few cells to tell which part they share: that takes "
            f"{FEWEST_CELLS}. Use {Option('overlap', 'full')}."
        )
    peaks = ranked_poses(pair, all_turns(pair.dim, sides), scaling=method.deform != "none")
    scores = {pose: pair.score(pose) for pose in (refined(pair, p, method) for p in peaks[:3])}
    best = max(scores, key=scores.__getitem__)
    # One half of a symmetric tissue, mirrored, overlaps all of the other, but matches less closely.
    mirrored = [p for p in scores if p.flipped != best.flipped and scores[p] > scores[best] / 2]
    closeness = {p: pair.level(p, 1).agreement(p).information + TINY for p in (best, *mirrored)}
    best = max(closeness, key=closeness.__getitem__)
    rivals = {
        p: score / (scores[best] + TINY) for p, score in scores.items() if _apart(pair, p, best)
    }
    quality, ceiling = pair.quality(best), pair.ceiling(best)
    by_chance = quality < max(CHANCE_SHARE * ceiling, CHANCE_QUALITY) or (
        scores[best] < CHANCE_SCORE and max(rivals.values(), default=0) > CHANCE_RIVAL
    )
    rivals |= {p: closeness[p] / closeness[best] for p in closeness if p.flipped != best.flipped}
    ties = [pose for pose, ratio in rivals.items() if ratio > 1 - NEAR_TIE]
    if method.mode == "keep":
        given = pair.unmoved
        stands = by_chance or pair.masked_score(given) >= GOOD_ENOUGH * pair.masked_score(best)
        if stands and max(pair.level(given).shares(given)) >= LEAST_SHARE:
            return Transform.identity(pair.dim), []
        best, ties = min([best, *ties], key=lambda pose: degrees(pose.turn)), []
    weak = quality < CLEAR_MATCH * ceiling
    if method.own_frames and (by_chance or weak) and _has_grown(pair, sides, best):
        return _whole_on_whole(pair, method, sides)
    if by_chance:
        raise NothingShared(
            "shares no recognisable tissue with its neighbour: no overlap matches clearly better "
            "than chance. Check that they are neighbours. If one may be turned over, use "
            f"{Option('align', 'mirror')}; if they cover the same tissue, "
            f"{Option('overlap', 'full')}; and if they lie in one frame already, "
            f"{Option('align', 'none')}."
        )
    found = [doubts.near_tie(tie.turn @ best.turn.T, abs(1 - rivals[tie])) for tie in ties[:1]]
    if weak and (method.mode == "keep" or min(pair.shares(best)) < MOST_SHARED):
        found.append(doubts.weak(quality, ceiling))
    return pair.transform(widest(pair, best)), found


def _has_grown(pair: ImagePair, sides: tuple[bool, ...], part: Transform) -> bool:
    """Whether no part matches well because the whole tissue has grown or shrunk.

    Brought to one size, the wholes must then match beyond chance, at one turn alone, and about as
    well as the best `part` does.
    """
    if abs(np.log(pair.unmoved.scale)) < np.log(LEAST_GROWTH):
        return False
    rigid, unsure = centred.best_turn(pair, sides)
    pose = Transform(homogeneous(rigid.turn, np.zeros(pair.dim)))
    least = max(CHANCE_SHARE * pair.ceiling(pose), CHANCE_QUALITY)
    matches = pair.quality(pose) >= least and pair.score(pose) > CHANCE_RIVAL * pair.score(part)
    return matches and not unsure


def _apart(pair: ImagePair, one: Transform, other: Transform) -> bool:
    """Whether two poses differ by more than the bandwidth at which they were found."""
    probes = pair.moving.positions[::10]
    gaps = np.linalg.norm(one.apply(probes) - other.apply(probes), axis=1)
    return bool(np.median(gaps) > 2 * other.scale * pair.level(other).bandwidth)
