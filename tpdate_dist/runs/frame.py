"""Between the states that the fields know and the user's units and frame, at any times."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from tpdate_dist.alignment.arc import put_back
from tpdate_dist.data.slices import Slices
from tpdate_dist.flow.options import SelfDriven
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.runs.align import read_transforms
from tpdate_dist.store.run_folder import Stage

# The pose is a spline through this many in each interval, which follows even a half turn to the
# precision of float32.
_POSES = 65

Times = float | Floats


@dataclass(frozen=True)
class UserFrame:
    """A position s of the common frame, in scaled units, is A(t) s + c(t) for the user.

    `pose` gives [A | c], (d, d + 1), for any number of times at once. The other columns of a
    state are the same for both. Times must lie within the fitted range.
    """

    spatial: slice
    pose: PPoly

    @classmethod
    def of(cls, slices: Slices, aligned: Stage, alignment: str, *, scaled: bool = False) -> Self:
        """The frame of a run. With `scaled`, it keeps the states' units in place of the user's."""
        transforms = read_transforms(aligned)
        fractions, dim = np.linspace(0, 1, _POSES), slices.n_spatial
        unscale = np.column_stack([np.eye(dim) / slices.scale.factor, slices.scale.shift])
        unscale, pieces = np.eye(dim, dim + 1) if scaled else unscale, []
        for k, pivot in enumerate(np.array(aligned.summary["centres"][:-1])):
            poses: list[Floats] = [np.eye(dim + 1)] * _POSES
            if alignment == "keep":
                ends = transforms[k], transforms[k + 1]
                poses = [put_back(*ends, u, pivot).matrix for u in fractions]
            times = np.linspace(slices.fitted[k].time, slices.fitted[k + 1].time, _POSES)
            pieces.append(CubicSpline(times, unscale @ np.array(poses)))
        breaks = np.concatenate([pieces[0].x[:1], *(piece.x[1:] for piece in pieces)])
        pose = PPoly(np.concatenate([piece.c for piece in pieces], axis=1), breaks)
        return cls(slices.modalities["spatial"], pose)

    def to_user(self, states: Floats, times: Times) -> Floats:
        return self._with(states, self.positions_to_user(states[:, self.spatial], times))

    def positions_to_user(self, positions: Floats, times: Times) -> Floats:
        return _affine(self.pose(times), positions)

    def from_user(self, states: Floats, times: Times) -> Floats:
        pose = self.pose(times)
        return self._with(states, _undo(pose, states[:, self.spatial] - pose[..., -1]))

    def vector_to_user(self, vectors: Floats, times: Times) -> Floats:
        """A difference of states or of velocities, which the frame's own motion does not enter."""
        return self._with(vectors, _linear(self.pose(times), vectors[:, self.spatial]))

    def velocity_to_user(self, states: Floats, velocities: Floats, times: Times) -> Floats:
        """A v + A′ s + c′, for `states` of the common frame."""
        carried = _affine(self.pose(times, 1), states[:, self.spatial])
        own = _linear(self.pose(times), velocities[:, self.spatial])
        return self._with(velocities, own + carried)

    def velocity_from_user(self, states: Floats, velocities: Floats, times: Times) -> Floats:
        """The inverse of `velocity_to_user`, for the same `states`."""
        carried = _affine(self.pose(times, 1), states[:, self.spatial])
        own = _undo(self.pose(times), velocities[:, self.spatial] - carried)
        return self._with(velocities, own)

    def _with(self, rows: Floats, spatial: Floats) -> Floats:
        changed = np.array(rows, np.float64)
        changed[:, self.spatial] = spatial
        return changed


@dataclass(frozen=True)
class InCommonFrame:
    """A user's velocity b(states, times), as a function of the states that the fields know."""

    function: SelfDriven
    frame: UserFrame

    def __call__(self, states: Floats, times: Floats) -> Floats:
        found = np.asarray(self.function(self.frame.to_user(states, times), times), np.float64)
        if found.shape != states.shape or not np.isfinite(found).all():
            raise InputError(
                f"{Option('self_driven')} must return finite velocities of the states' shape "
                f"{states.shape}. It returned shape {found.shape} with "
                f"{np.sum(~np.isfinite(found))} NaN or infinite values."
            )
        return self.frame.velocity_from_user(states, found, times)


def _linear(pose: Floats, vectors: Floats) -> Floats:
    return np.einsum("...ij,...j->...i", pose[..., :-1], vectors)


def _affine(pose: Floats, positions: Floats) -> Floats:
    return _linear(pose, positions) + pose[..., -1]


def _undo(pose: Floats, vectors: Floats) -> Floats:
    return np.linalg.solve(pose[..., :-1], vectors[..., None])[..., 0]
