"""All cells of an interval's two slices, with what every time between them has in common."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from tpdate_dist.alignment.planes import depth_axis
from tpdate_dist.data.expression import principal_axes
from tpdate_dist.flow.integrate import sketch
from tpdate_dist.numerics.arrays import Bools, Floats, Ints
from tpdate_dist.numerics.groups import draw, in_blocks
from tpdate_dist.numerics.neighbours import nearest_others
from tpdate_dist.prediction.batch import feature_change
from tpdate_dist.prediction.cache import Cache
from tpdate_dist.prediction.motion import ROWS_A_TASK
from tpdate_dist.runs.run import Run
from tpdate_dist.synthesis import texture
from tpdate_dist.synthesis.borders import Borders
from tpdate_dist.synthesis.change import needed_share
from tpdate_dist.synthesis.regions import smooth_motion
from tpdate_dist.synthesis.turns import thresholds

_T = TypeVar("_T")

# A cell's path to the other slice is the cubic through its measured state and its states at these
# fractions of the way. So the flow is integrated once, however many times are asked for.
STAGES = np.array([1 / 3, 2 / 3, 1])
# For a fraction of the way, the weight of each stage's shift in that cubic.
_CUBIC = CubicSpline([0, *STAGES], np.eye(4)[:, 1:])
# Cells are compared in this many principal components, which are found from a sample of the pool.
_COMPONENTS, _SAMPLED_CELLS = 30, 4000

# paths(run, index, other) takes the cells of fitted slice `index` towards its neighbour `other`.
# It gives their states (stages, cells, D) at the STAGES, in the common frame.
Paths = Callable[[Run, int, int], Floats]


def along_flow(run: Run, index: int, other: int) -> Floats:
    """The model's `Paths`."""
    start, end = (run.slices.fitted[k].time for k in (index, other))
    follow = partial(sketch, run.field.velocity, times=[start, *(start + STAGES * (end - start))])
    return in_blocks(follow, run.states(index), rows=ROWS_A_TASK).swapaxes(0, 1)


def _once(method: Callable[[Any], _T]) -> "cached_property[_T]":
    """A cached property without Python 3.11's lock, under which all pools would take turns."""
    cached = cached_property(method)
    vars(cached)["lock"] = nullcontext()
    return cached


@dataclass(frozen=True, eq=False)
class Pool:
    """The n cells of both slices, the earlier slice's first, in the common frame.

    Attributes
    ----------
    start
        (n, D), the measured states.
    shifts
        (stages, n, D), what each state has gained at the STAGES of its way. The later slice's cells
        go backwards in time.
    later
        (n,), which cells are the later slice's.
    shared
        (n,), which cells lie in tissue that both slices have.
    modalities
        The columns of each part of a state.
    plane
        The columns of the position, without a coordinate that is the section's depth.
    cache
        Where the results that take long are kept.
    """

    start: Floats
    shifts: Floats
    later: Bools
    shared: Bools
    modalities: dict[str, slice]
    plane: list[int]
    cache: Cache

    @property
    def nbytes(self) -> int:
        """An estimate, which allows for the properties that are computed later."""
        return 2 * (self.start.nbytes + self.shifts.nbytes)

    def states(self, u: float) -> Floats:
        """The states (n, D) at the fraction `u` of the interval."""
        return self.start + self._weighted_shifts(_CUBIC(u), _CUBIC(1 - u))

    def rates(self, u: float) -> Floats:
        """The derivative of `states` by u."""
        return self._weighted_shifts(_CUBIC(u, 1), -_CUBIC(1 - u, 1))

    def features(self, states: Floats) -> Floats:
        """The leading principal components, scaled to a total variance of about 1."""
        centre, axes = self._basis
        return (states[:, self.modalities["features"]] - centre) @ axes

    def positions(self, states: Floats) -> Floats:
        return states[:, self.plane]

    @_once
    def thresholds(self) -> Floats:
        """When each cell leaves the tissue or enters it. See `synthesis.turns`."""
        return self.cache.arrays("turns", lambda: [thresholds(*self._halfway(), self.later)])[0]

    @_once
    def order(self) -> Ints:
        """All rows, in an order that keeps neighbouring cells together."""
        return KDTree(self.positions(self.states(0.5))).indices

    @_once
    def borders(self) -> Borders:
        """Where the slices differ, at the places of the `shared` cells."""

        def compute() -> Borders:
            x, s = (own[self.shared] for own in self._halfway())
            return Borders.between(x, s, self.later[self.shared])

        return Borders(*self.cache.arrays("borders", compute))

    @_once
    def links(self) -> list[csr_array]:
        """The matrix of neighbours of each slice, as it was measured."""
        both = [self.positions(self.start)[side] for side in (~self.later, self.later)]
        near = self.cache.arrays("neighbours", lambda: [nearest_others(own) for own in both])
        return [texture.links(own) for own in near]

    @_once
    def _basis(self) -> tuple[Floats, Floats]:
        x = self.states(0.5)[draw(len(self.start), _SAMPLED_CELLS, 0), self.modalities["features"]]
        x = x - (centre := x.mean(axis=0))
        axes = principal_axes((x.T @ x).astype(float), min(_COMPONENTS, x.shape[1]))
        return centre, (axes / (np.sqrt((x @ axes).var(axis=0).sum()) or 1)).astype(np.float32)

    def _halfway(self) -> tuple[Floats, Floats]:
        states = self.states(0.5)
        return self.features(states), self.positions(states)

    def _weighted_shifts(self, forwards: Floats, backwards: Floats) -> Floats:
        sides = np.split(self.shifts, [np.count_nonzero(~self.later)], axis=1)
        weights = np.array([forwards, backwards], np.float32)
        return np.vstack([np.einsum("k,knd->nd", *own) for own in zip(weights, sides, strict=True)])


def pool_of(run: Run, pair: int, paths: Paths | None) -> Pool:
    """The pool of fitted slices `pair` and `pair + 1`, whose cells go by the `paths`.

    Without `paths`, the cells stay where they are, and no plan or network is read. Only the
    model's own pool is kept in the run folder.
    """
    features, spatial = (run.slices.modalities[name] for name in ("features", "spatial"))
    both, shared = [run.states(pair), run.states(pair + 1)], run.shared(pair)
    cache = Cache.of(run, pair) if paths is along_flow else Cache()
    later = np.repeat([False, True], [len(own) for own in both])
    depth = depth_axis(own[:, spatial] for own in both)
    shifts = np.zeros((len(STAGES), len(later), run.slices.n_columns), np.float32)
    for side, own in enumerate(np.split(shifts, [len(both[0])], axis=1)):
        start, other = both[side], both[1 - side]
        if paths is not None:
            compute = partial(_shifts, run, pair, side, paths)
            moved, *changed = cache.arrays(f"paths-{side}", compute)
            own[:, shared[side]] = changed[0] if changed else 0
            own[:, shared[side], spatial] = moved
        if run.settings.axis == "depth":
            change = feature_change(run, pair, side, start[:, features])
            own[..., features] = STAGES[:, None, None] * change
        if depth is not None:
            z = spatial.start + depth
            own[..., z] = STAGES[:, None] * (other[:, z].mean() - start[:, z].mean())
    plane = [spatial.start + k for k in range(run.slices.n_spatial) if k != depth]
    return Pool(
        np.vstack(both), shifts, later, np.concatenate(shared), run.slices.modalities, plane, cache
    )


def _shifts(run: Run, pair: int, side: int, paths: Paths) -> list[Floats]:
    """How the shared cells of the pair's earlier (0) or later (1) slice change at the STAGES.

    First comes their tissue's smooth motion, (stages, cells, d). Along time, the part of the paths'
    change that each cell needs follows, (stages, cells, D).
    """
    spatial, shared = run.slices.modalities["spatial"], run.shared(pair)
    start, other = (run.states(pair + k)[shared[k]] for k in (side, 1 - side))
    reached = paths(run, pair + side, pair + 1 - side)[:, shared[side]]
    shifts = reached - start
    smooth = smooth_motion(start[:, spatial], np.hstack(list(shifts[..., spatial])))
    moved = np.array(np.split(smooth, len(STAGES), axis=1), np.float32)
    if run.settings.axis == "depth":
        return [moved]
    return [moved, shifts * needed_share(start, reached[-1], other, spatial)[:, None]]
