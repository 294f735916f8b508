"""All cells of an interval's two slices, with what every time between them has in common."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from tpdate_dist.alignment.planes import depth_axis
from tpdate_dist.data.expression import principal_axes
from tpdate_dist.numerics.arrays import Bools, Floats, Ints
from tpdate_dist.numerics.groups import draw
from tpdate_dist.prediction.batch import feature_change
from tpdate_dist.runs.run import Run
from tpdate_dist.synthesis import texture
from tpdate_dist.synthesis.borders import Borders
from tpdate_dist.synthesis.change import needed_share
from tpdate_dist.synthesis.regions import smooth_motion
from tpdate_dist.synthesis.turns import thresholds

# A cell's way to the other slice is the cubic through its states at these fractions of the way.
STAGES = np.array([1 / 3, 2 / 3, 1])
COMPONENTS = 30  # of the features, by which cells are told apart
_BASIS_CELLS = 4000
_WEIGHTS = CubicSpline([0, *STAGES], np.eye(4)[:, 1:])

# For the cells of one fitted slice on their way to another, their states in the common frame at
# the STAGES: (stages, cells, D).
Paths = Callable[[Run, int, int], Floats]


@dataclass(frozen=True, eq=False)
class Pool:
    """The earlier slice's cells and then the `later` slice's, in the common frame.

    Each has its measured state in `start` (n, D), and in `shifts` (stages, n, D) what that gains on
    the way to the other slice. `plane` has the columns of the position, less a section's depth.
    """

    start: Floats
    shifts: Floats
    later: Bools
    shared: Bools
    modalities: dict[str, slice]
    plane: list[int]

    @property
    def nbytes(self) -> int:
        return 2 * (self.start.nbytes + self.shifts.nbytes)

    def states(self, u: float) -> Floats:
        """(n, D) at the fraction `u` of the interval."""
        return self.start + self._gained(_WEIGHTS(u), _WEIGHTS(1 - u))

    def rates(self, u: float) -> Floats:
        """The derivative of `states` by u."""
        return self._gained(_WEIGHTS(u, 1), -_WEIGHTS(1 - u, 1))

    def features(self, states: Floats) -> Floats:
        """The leading principal components, which together have a variance of about 1."""
        centre, axes = self._basis
        return (states[:, self.modalities["features"]] - centre) @ axes

    def positions(self, states: Floats) -> Floats:
        return states[:, self.plane]

    @cached_property
    def thresholds(self) -> Floats:
        halfway = self.states(0.5)
        return thresholds(self.features(halfway), self.positions(halfway), self.later)

    @cached_property
    def order(self) -> Ints:
        """All rows, with neighbouring cells together."""
        return KDTree(self.positions(self.states(0.5))).indices

    @cached_property
    def borders(self) -> Borders:
        """Of the `shared` cells."""
        halfway = self.states(0.5)[self.shared]
        return Borders.between(
            self.features(halfway), self.positions(halfway), self.later[self.shared]
        )

    @cached_property
    def links(self) -> list[csr_array]:
        """Each slice's neighbours, as they were measured."""
        return [texture.links(self.positions(self.start[own])) for own in (~self.later, self.later)]

    @cached_property
    def _basis(self) -> tuple[Floats, Floats]:
        x = self.states(0.5)[draw(len(self.start), _BASIS_CELLS, 0), self.modalities["features"]]
        x = x - (centre := x.mean(axis=0))
        axes = principal_axes((x.T @ x).astype(float), min(COMPONENTS, x.shape[1]))
        return centre, (axes / (np.sqrt((x @ axes).var(axis=0).sum()) or 1)).astype(np.float32)

    def _gained(self, forwards: Floats, backwards: Floats) -> Floats:
        weights = np.where(self.later[:, None], backwards, forwards).astype(np.float32)
        return np.einsum("nk,knd->nd", weights, self.shifts)


def pool_of(run: Run, pair: int, paths: Paths | None) -> Pool:
    """Without `paths`, the cells stay where they are, and no plan or network is read."""
    spatial, both = run.slices.modalities["spatial"], [run.states(pair), run.states(pair + 1)]
    depth, shared = depth_axis(own[:, spatial] for own in both), run.shared(pair)
    later = np.repeat([False, True], [len(own) for own in both])
    shifts = np.zeros((len(STAGES), len(later), both[0].shape[1]), np.float32)
    for side, own in enumerate(np.split(shifts, [len(both[0])], axis=1)):
        start, moving = both[side], shared[side]
        if paths is not None:
            reached = paths(run, pair + side, pair + 1 - side)[:, moving]
            own[:, moving] = _followed(
                run, start[moving], reached, both[1 - side][shared[1 - side]]
            )
        if run.settings.axis == "depth":
            change = feature_change(run, pair, side, start[:, run.slices.modalities["features"]])
            own[..., run.slices.modalities["features"]] = STAGES[:, None, None] * change
        if depth is not None:
            z = spatial.start + depth
            own[..., z] = STAGES[:, None] * (both[1 - side][:, z].mean() - start[:, z].mean())
    plane = [spatial.start + k for k in range(run.slices.n_spatial) if k != depth]
    return Pool(
        np.vstack(both), shifts, later, np.concatenate(shared), run.slices.modalities, plane
    )


def _followed(run: Run, start: Floats, reached: Floats, other: Floats) -> Floats:
    """The tissue's motion in place of each cell's, and only the change that a cell needs."""
    spatial, shifts = run.slices.modalities["spatial"], reached - start
    motion = smooth_motion(start[:, spatial], np.hstack(list(shifts[..., spatial])))
    along_time = run.settings.axis == "time"
    shifts *= needed_share(start, reached[-1], other, spatial)[:, None] if along_time else 0
    shifts[..., spatial] = np.split(motion, len(STAGES), axis=1)
    return shifts
