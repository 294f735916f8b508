"""Bring a series of slices into the first one's frame."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from tpdate_dist.alignment import doubts
from tpdate_dist.alignment.doubts import Doubt
from tpdate_dist.alignment.image_pair import ImagePair
from tpdate_dist.alignment.pair import Method, NothingShared, align_pair, refined
from tpdate_dist.alignment.patches import MOST_CELLS, Cloud, normalise
from tpdate_dist.alignment.planes import depth_axis, in_plane, in_space
from tpdate_dist.alignment.review import Doubts, Link, Rating, rate, review
from tpdate_dist.alignment.transform import Transform
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.interface.progress import Progress, Update, ignore
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.numerics.groups import draw

# From this many slices on, errors along a chain outweigh the lag of an average of earlier slices.
LONG_STACK = 8
# A slice of a stack is first laid on so many before it, which outvote a damaged one.
RECENT = 4
# It is then refined on those that lie this far back.
LAGS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
# A pattern that changes with depth seems to move, and that adds up. So the outline weighs more.
STACK_OUTLINE = 4.0
# A slice seems damaged if its quality is this far below what the slices around it reach.
DAMAGE = 0.2


@dataclass(frozen=True)
class Alignment:
    """`transforms[k]` takes slice k into the first slice's frame. `doubts` has pairs (k, doubt).

    `links[k]` rates how slice k + 1 then lies on slice k.
    """

    transforms: list[Transform]
    links: list[Link]
    doubts: list[tuple[int, Doubt]]


@dataclass(frozen=True)
class Placement:
    """Each slice's transform into the first one's frame, within their plane, and the doubts."""

    transforms: list[Transform]
    doubts: Doubts

    @classmethod
    def of_steps(cls, steps: Sequence[tuple[Transform, list[Doubt]]]) -> "Placement":
        """From what `Series.alone` gave for each slice but the first."""
        transforms = [Transform.identity(len(steps[0][0].turn))]
        for transform, _ in steps:
            transforms.append(transform.then(transforms[-1]))
        return cls(transforms, [(k, d) for k, (_, own) in enumerate(steps, 1) for d in own])

    def reviewed(self, ratings: Sequence[Rating], method: Method, axis: int | None) -> Alignment:
        """In the slices' own space, where `axis` is their depth."""
        links, found = [rating.link for rating in ratings], review(ratings, method, self.doubts)
        if _is_stack(method, len(self.transforms)):
            found += [(k, doubts.DAMAGED) for k in _damaged(links) if k not in dict(found)]
        return Alignment([in_space(own, axis) for own in self.transforms], links, found)


def in_sequence(method: Method) -> bool:
    """Whether a slice is laid on slices that have been placed. Else the pairs are independent."""
    return method.own_frames or method.deform != "none"


def align_slices(
    features: Sequence[Floats],
    positions: Sequence[Floats],
    method: Method,
    *,
    flips: Mapping[int, bool] | None = None,
) -> Alignment:
    """Align each slice to the one before it, or in a long stack to many before it.

    `flips` overrules, under "mirror", whether a slice is turned over against the first.
    """
    axis, later = depth_axis(positions[1:]), range(1, len(positions))
    series = Series(features, [in_plane(own, axis) for own in positions], method, flips)
    if in_sequence(method):
        placement = series.placed()
        return placement.reviewed([series.rated(k, placement) for k in later], method, axis)
    steps, ratings = zip(*map(series.alone, later), strict=True)
    return Placement.of_steps(steps).reviewed(ratings, method, axis)


def align_samples(
    features: Floats, positions: Floats, members: Ints, method: Method
) -> list[tuple[Transform, list[Doubt]]]:
    """Lay the samples of one slice, numbered from 0 in `members`, on the first."""
    method = method.between_samples
    axis = depth_axis(positions[members == k] for k in range(1, members.max() + 1))
    positions = in_plane(positions, axis)
    first, *others = (
        normalise(features[members == k], positions[members == k], method.seed)
        for k in range(members.max() + 1)
    )
    found: list[tuple[Transform, list[Doubt]]] = [(Transform.identity(len(first.centre)), [])]
    for k, cloud in enumerate(others, 1):
        pair = ImagePair(cloud, first, method.seed)
        with NothingShared.at(k):
            transform, unsure = align_pair(pair, method)
        rating = rate(1, pair, transform, method, slices=2)
        reviewed = review([rating], method, [(1, doubt) for doubt in unsure])
        found.append((transform, [doubts.of_sample(doubt) for _, doubt in reviewed]))
    return [(in_space(transform, axis), own) for transform, own in found]


def _damaged(links: list[Link]) -> list[int]:
    qualities = np.array([link.quality or 0 for link in links])
    poor = qualities < np.median(qualities) - DAMAGE
    return (np.flatnonzero(poor[:-1] & poor[1:]) + 1).tolist()


def _is_stack(method: Method, slices: int) -> bool:
    return method.own_frames and slices >= LONG_STACK


class Series:
    """It asks the two sequences only for the slices that it needs, so they may read on demand."""

    def __init__(
        self,
        features: Sequence[Floats],
        positions: Sequence[Floats],
        method: Method,
        flips: Mapping[int, bool] | None = None,
    ) -> None:
        self.features, self.positions, self.method = features, positions, method
        self.flips = flips or {}
        if self.flips.get(0):
            raise InputError(
                f"{Option('flip')} turns the first slice over, but it sets the frame. Flip the "
                "others instead."
            )
        self.transforms: list[Transform] = []
        self.doubts: Doubts = []
        self._cloud = lru_cache(3)(lambda k: normalise(features[k], positions[k], method.seed))

    def alone(self, k: int) -> tuple[tuple[Transform, list[Doubt]], Rating]:
        """Slice k on the one before it as that was given, and how well it then lies."""
        pair = self._pair(k, self._cloud(k - 1))
        with NothingShared.at(k):
            step = align_pair(pair, self.method)
        return step, rate(k, pair, step[0], self.method, len(self.positions))

    def placed(self, progress: Progress = ignore) -> Placement:
        """One slice after another."""
        count = len(self.positions)
        place = self.stacked if _is_stack(self.method, count) else self.chained
        self.transforms, self.doubts = [Transform.identity(self.positions[0].shape[1])], []
        for k in range(1, count):
            with NothingShared.at(k):
                self.transforms.append(place(k, self.flips.get(k)))
            progress(Update("align", k, count - 1))
        return Placement(self.transforms, self.doubts)

    def rated(self, k: int, placement: Placement) -> Rating:
        """How slice k lies on the one before it, once both are placed."""
        self.transforms = placement.transforms
        fixed, onward = self._reference([k - 1])
        step = self.transforms[k].then(Transform(np.linalg.inv(onward.matrix)))
        return rate(k, self._pair(k, fixed), step, self.method, len(self.positions))

    def chained(self, k: int, flip: bool | None) -> Transform:
        """On the slice before, or past it if the one before that matches far better."""
        transform, found, quality = self._onto(k, [k - 1], flip)
        if self.method.own_frames and k > 1 and quality < 1 - DAMAGE:
            try:
                past = self._onto(k, [k - 2], flip)
            except NothingShared:
                past = transform, found, quality
            if past[2] > quality + DAMAGE:
                transform, found, _ = past
                self.doubts.append((k - 1, doubts.DAMAGED))
        self.doubts += [(k, doubt) for doubt in found]
        return transform

    def stacked(self, k: int, flip: bool | None) -> Transform:
        """On many slices before it at once, so that no error passes on from one to the next."""
        recent = list(range(max(k - RECENT, 0), k))
        try:
            transform, found, _ = self._onto(k, recent, flip)
        except NothingShared:
            # It is only damaged if the stack goes on after it.
            if (k - 1, doubts.DAMAGED) in self.doubts or k == len(self.positions) - 1:
                raise
            self.doubts.append((k, doubts.DAMAGED))
            whole = replace(self.method, partial=False, deform="none")
            return self._onto(k, recent, flip, whole)[0]
        self.doubts += [(k, doubt) for doubt in found]
        pair = self._pair(k, self._pooled(sorted({max(k - lag, 0) for lag in LAGS})))
        if not pair.drawable:
            return transform
        start = pair.pose(Transform(transform.matrix))
        outline = 1 if self.method.partial else STACK_OUTLINE
        return pair.transform(refined(pair, start, self.method, outline))

    def _onto(
        self, k: int, others: list[int], flip: bool | None, method: Method | None = None
    ) -> tuple[Transform, list[Doubt], float]:
        fixed, onward = self._reference(others)
        pair = self._pair(k, fixed)
        transform, found = align_pair(
            pair, method or self.method, None if flip is None else flip != onward.flipped
        )
        rated = self.method.own_frames and k > 1
        return transform.then(onward), found, _quality(pair, transform) if rated else 0.0

    def _pair(self, k: int, fixed: Cloud) -> ImagePair:
        return ImagePair(self._cloud(k), fixed, self.method.seed)

    def _reference(self, others: list[int]) -> tuple[Cloud, Transform]:
        """Aligned slices as one cloud, and the similarity from its frame to the common one."""
        if len(others) == 1 and not self.transforms[others[0]].warps:
            return self._cloud(others[0]), self.transforms[others[0]]
        return self._pooled(others), self.transforms[0]

    def _pooled(self, others: Sequence[int]) -> Cloud:
        features, positions = [], []
        for j in others:
            rows = draw(len(self.positions[j]), MOST_CELLS // len(others), self.method.seed)
            features.append(self.features[j][rows])
            positions.append(self.transforms[j].apply(self.positions[j][rows]))
        return normalise(np.concatenate(features), np.concatenate(positions), self.method.seed)


def _quality(pair: ImagePair, transform: Transform) -> float:
    return pair.quality(pair.pose(transform)) if pair.drawable else 0.0
