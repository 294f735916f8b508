"""Bring a series of slices into the first one's frame."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from tpdate_dist.alignment import doubts
from tpdate_dist.alignment.cloud import MOST_CELLS, Cloud, normalise
from tpdate_dist.alignment.doubts import Doubt
from tpdate_dist.alignment.image_pair import ImagePair
from tpdate_dist.alignment.pair import Method, NothingShared, align_pair
from tpdate_dist.alignment.planes import depth_axis, in_plane, in_space
from tpdate_dist.alignment.review import Doubts, Link, Rating, rate, review
from tpdate_dist.alignment.transform import Transform
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.interface.progress import Progress, Update, ignore
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.numerics.groups import draw

# A series of this many slices is a stack. Laying each slice on its neighbour alone would add up
# more error than comes of laying it on an average of earlier slices, which lags behind.
LONG_STACK = 8
# A slice of a stack is refined on the slices that lie this far back, pooled.
LAGS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
# A pattern that changes with depth seems to move, and along a stack that adds up. So the outline
# has this many times its usual weight there.
STACK_OUTLINE = 4.0
# A slice seems damaged if its quality is this far below what the slices around it reach.
DAMAGE = 0.2


@dataclass(frozen=True)
class Alignment:
    """`transforms[k]` takes slice k into the first slice's frame. `doubts` has pairs (k, doubt).

    `links[k]` rates how slice k + 1 then lies on slice k. It is empty until `reviewed`.
    """

    transforms: list[Transform]
    doubts: Doubts
    links: Sequence[Link] = ()

    @classmethod
    def of_steps(cls, *ratings: Rating) -> "Alignment":
        """From what `Series.alone` gave for each slice but the first."""
        transforms = [Transform.identity(len(ratings[0].step.turn))]
        for rating in ratings:
            transforms.append(rating.step.then(transforms[-1]))
        return cls(transforms, [(k, d) for k, own in enumerate(ratings, 1) for d in own.unsure])

    def reviewed(self, ratings: Sequence[Rating], method: Method, axis: int | None) -> "Alignment":
        """With its links and all of its doubts, and with the depth `axis` put back, if any."""
        links, found = [rating.link for rating in ratings], review(ratings, method, self.doubts)
        if _is_stack(method, len(self.transforms)):
            found += [(k, doubts.DAMAGED) for k in _damaged(links) if k not in dict(found)]
        return Alignment([in_space(own, axis) for own in self.transforms], found, links)


def align_slices(
    features: Sequence[Floats],
    positions: Sequence[Floats],
    method: Method,
    *,
    flips: Mapping[int, bool] | None = None,
    names: Sequence[str] = (),
) -> Alignment:
    """Find for each slice the map into the first one's frame, under which neighbours match.

    Each slice is laid on the one before it by `align_pair`, or in a long stack on many before it.

    Parameters
    ----------
    features : list of arrays (n_k, F)
        Of the cells of each slice, in the order of the series.
    positions : list of arrays (n_k, d)
        d is 2 or 3. Sections that are thin along one of three axes are aligned in their plane.
    method : Method
        The maps that are allowed, and whether the slices overlap in part.
    flips : mapping from a slice's number to bool, optional
        Overrules, under "mirror", whether that slice is turned over against the first.
    names : list of str, optional
        What an error calls each slice.
    """
    axis, later = depth_axis(positions[1:]), range(1, len(positions))
    names = names or [f"Slice {k}" for k in range(len(positions))]
    series = Series(lambda k: (features[k], in_plane(positions[k], axis)), names, method, flips)
    if in_sequence(method):
        placed = series.placed()
        return placed.reviewed([series.rated(k, placed) for k in later], method, axis)
    ratings = [series.alone(k) for k in later]
    return Alignment.of_steps(*ratings).reviewed(ratings, method, axis)


def in_sequence(method: Method) -> bool:
    """Whether a slice is laid on slices that have been placed. Else the pairs are independent."""
    return method.own_frames or method.deform != "none"


def _damaged(links: list[Link]) -> list[int]:
    """The slices that match both of their neighbours far worse than is usual in the series."""
    qualities = np.array([link.quality or 0 for link in links])
    poor = qualities < np.median(qualities) - DAMAGE
    return (np.flatnonzero(poor[:-1] & poor[1:]) + 1).tolist()


def _is_stack(method: Method, slices: int) -> bool:
    return method.own_frames and slices >= LONG_STACK


class Series:
    """The steps of `align_slices`, for a caller that runs them apart or cannot hold all slices.

    `read(k)` gives the features and positions of slice k, and is asked only when they are needed.
    """

    def __init__(
        self,
        read: Callable[[int], tuple[Floats, Floats]],
        names: Sequence[str],
        method: Method,
        flips: Mapping[int, bool] | None = None,
    ) -> None:
        self.read, self.names, self.method, self.flips = read, names, method, flips or {}
        if self.flips.get(0):
            raise InputError(
                f"{Option('flip')} turns the first slice over, but it sets the frame. Flip the "
                "others instead."
            )
        self.transforms: list[Transform] = []
        self.doubts: Doubts = []
        self._cloud = lru_cache(3)(lambda k: normalise(*read(k), method.seed))

    def alone(self, k: int) -> Rating:
        """Lay slice k on the one before it, as that was given, and rate the result."""
        pair = self._pair(k, self._cloud(k - 1))
        with self._naming(k):
            step, unsure = align_pair(pair, self.method)
        return replace(rate(k, pair, step, self.method), unsure=unsure)

    def placed(self, progress: Progress = ignore) -> Alignment:
        """Place one slice after another."""
        count = len(self.names)
        place = self._stacked if _is_stack(self.method, count) else self._chained
        self.transforms, self.doubts = [Transform.identity(len(self._cloud(0).centre))], []
        for k in range(1, count):
            with self._naming(k):
                self.transforms.append(place(k))
            progress(Update("align", k, count - 1))
        return Alignment(self.transforms, self.doubts)

    def rated(self, k: int, placed: Alignment) -> Rating:
        """How slice k lies on the one before it, once both are placed."""
        self.transforms = placed.transforms
        fixed, onward = self._reference([k - 1])
        return rate(k, self._pair(k, fixed), self.transforms[k].then(onward.inverse()), self.method)

    def _chained(self, k: int) -> Transform:
        """Lay slice k on the one before it, or on the one before that if it matches far better."""
        transform, found, quality = self._onto(k, [k - 1], self.method)
        if self.method.own_frames and k > 1 and quality < 1 - DAMAGE:
            with suppress(NothingShared):
                past, past_found, past_quality = self._onto(k, [k - 2], self.method)
                if past_quality > quality + DAMAGE:
                    transform, found = past, past_found
                    self.doubts.append((k - 1, doubts.DAMAGED))
        self.doubts += [(k, doubt) for doubt in found]
        return transform

    def _stacked(self, k: int) -> Transform:
        """Lay slice k on many earlier ones at once, so that errors are not passed on."""
        recent = range(max(k - 4, 0), k)  # Enough to outvote a damaged one.
        try:
            transform, found, _ = self._onto(k, recent, self.method)
        except NothingShared:
            # One slice that matches nothing is damaged. With a second, the stack is broken.
            if (k - 1, doubts.DAMAGED) in self.doubts or k == len(self.names) - 1:
                raise
            self.doubts.append((k, doubts.DAMAGED))
            return self._onto(k, recent, replace(self.method, partial=False, deform="none"))[0]
        self.doubts += [(k, doubt) for doubt in found]
        pair = self._pair(k, self._pooled(sorted({max(k - lag, 0) for lag in LAGS})))
        if not pair.drawable:
            return transform
        start = pair.pose(Transform(transform.matrix))
        outline = 1 if self.method.partial else STACK_OUTLINE
        return pair.transform(pair.refined(start, self.method.deform, outline))

    def _onto(
        self, k: int, others: Sequence[int], method: Method
    ) -> tuple[Transform, list[Doubt], float]:
        """Slice k's transform by way of `others`, its doubts, and its quality there."""
        (fixed, onward), flip = self._reference(others), self.flips.get(k)
        pair = self._pair(k, fixed)
        step, found = align_pair(pair, method, None if flip is None else flip != onward.flipped)
        # The second slice has no other to be laid on, so its quality decides nothing.
        quality = pair.quality(pair.pose(step)) if k > 1 and pair.drawable else 0.0
        return step.then(onward), found, quality

    def _pair(self, k: int, fixed: Cloud) -> ImagePair:
        return ImagePair(self._cloud(k), fixed, self.method.seed)

    def _reference(self, others: Sequence[int]) -> tuple[Cloud, Transform]:
        """Placed slices as one cloud, and the similarity from its frame to the common one."""
        if len(others) == 1 and not self.transforms[others[0]].warps:
            return self._cloud(others[0]), self.transforms[others[0]]
        return self._pooled(others), self.transforms[0]

    def _pooled(self, others: Sequence[int]) -> Cloud:
        features, positions = [], []
        for j in others:
            own_features, own_positions = self.read(j)
            rows = draw(len(own_positions), MOST_CELLS // len(others), self.method.seed)
            features.append(own_features[rows])
            positions.append(self.transforms[j].apply(own_positions[rows]))
        return normalise(np.concatenate(features), np.concatenate(positions), self.method.seed)

    @contextmanager
    def _naming(self, k: int) -> Iterator[None]:
        try:
            yield
        except NothingShared as error:
            raise NothingShared(f"{self.names[k]} {error.args[0]}") from None
