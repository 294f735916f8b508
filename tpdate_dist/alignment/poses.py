"""The turns under which one slice's patches match another's, and the evidence between them.

A pose R costs the entropic transport distance between the patches under
C_ij = ‖x_i − y_j‖² + ‖R s_i − h_j‖², with x, y features and s, h positions.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm, expm_frechet
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from tpdate_dist.alignment.patches import Patches
from tpdate_dist.alignment.rigid import degrees, is_reflection, procrustes
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.numerics.entropic import SoftPlan, sinkhorn
from tpdate_dist.numerics.groups import squared_distances

# Spreads a match over about a fifth of the tissue's radius, which hides where patches were cut.
EPSILON = 0.08
# Each start takes a few rough Procrustes steps, enough to tell which optimum it leads to.
SCREENING_STEPS = 4
SCREENING_SWEEPS = 10
# The best pose and its rivals. Poses closer than the starts are to each other count as one.
POSES_KEPT = 3
DISTINCT_DEGREES = 25.0


@dataclass(frozen=True, eq=False)
class Pose:
    """A rotation or reflection of the moving slice about its centre, with its match."""

    matrix: Floats
    cost: float
    match: SoftPlan


class PoseSearch:
    """Finds and compares poses of `moving` against `fixed`."""

    def __init__(self, moving: Patches, fixed: Patches) -> None:
        self.moving, self.fixed = moving, fixed
        self._feature_cost = squared_distances(moving.features, fixed.features)

    def pose(self, matrix: Floats, near: Pose | None = None, sweeps: int = 500) -> Pose:
        a, b = self.moving.mass, self.fixed.mass
        cost = squared_distances(self.moving.positions @ matrix.T, self.fixed.positions)
        cost += self._feature_cost
        start = None if near is None else near.match.g
        match = sinkhorn(cost, a, b, EPSILON, start=start, sweeps=sweeps)
        return Pose(matrix, float(a @ match.f + b @ match.g), match)

    def optima(self, *, flipped: bool) -> list[Pose]:
        """The best few distinct local optima among rotations, or reflections, cheapest first."""
        dim = self.moving.positions.shape[1]
        mirror = np.diag([-1.0 if flipped else 1.0] + [1.0] * (dim - 1))
        by_features = sinkhorn(
            self._feature_cost,
            self.moving.mass,
            self.fixed.mass,
            EPSILON,
            sweeps=3 * SCREENING_SWEEPS,
        )
        starts = [turn @ mirror for turn in _even_turns(dim)]
        starts.append(procrustes(self._moment(by_features), flipped=flipped))
        screened = _distinct([self._descend(start) for start in starts])
        return _distinct([self.refine(pose.matrix) for pose in screened[:POSES_KEPT]])

    def refine(self, matrix: Floats) -> Pose:
        """The local optimum near `matrix`, by BFGS over exp(Ω) · matrix.

        Alternating with Procrustes crawls wherever position outweighs the features.
        """
        latest = self.pose(matrix)
        upper = np.triu_indices(len(matrix), 1)

        def cost_and_gradient(angles: Floats) -> tuple[float, Floats]:
            nonlocal latest
            spin = np.zeros_like(matrix)
            spin[upper] = angles
            spin -= spin.T
            latest = self.pose(expm(spin) @ matrix, latest)
            slope = expm_frechet(spin.T, -2 * self._moment(latest.match) @ matrix.T)[1]
            return latest.cost, (slope - slope.T)[upper]

        if len(matrix) > 1:
            found = minimize(
                cost_and_gradient,
                np.zeros(len(upper[0])),
                jac=True,
                method="L-BFGS-B",
                options={"gtol": 1e-4, "ftol": 1e-7, "maxfun": 20, "maxls": 5},
            )
            cost_and_gradient(found.x)
        return latest

    def noise(self, first: Pose, second: Pose) -> float:
        """The standard error of the two poses' difference in cost, under resampling of cells."""
        pairs = zip(self._influences(first), self._influences(second), strict=True)
        return float(np.sqrt(sum(np.var(one - other) / len(one) for one, other in pairs)))

    def _descend(self, matrix: Floats) -> Pose:
        pose = self.pose(matrix, sweeps=2 * SCREENING_SWEEPS)
        for _ in range(SCREENING_STEPS):
            # The small pull towards the present pose decides where the moment has no opinion.
            moment = self._moment(pose.match) + 1e-9 * pose.matrix
            pose = self.pose(
                procrustes(moment, flipped=is_reflection(matrix)), pose, sweeps=SCREENING_SWEEPS
            )
        return pose

    def _moment(self, match: SoftPlan) -> Floats:
        return (match.plan @ self.fixed.positions).T @ self.moving.positions

    def _influences(self, pose: Pose) -> tuple[Floats, Floats]:
        plan = pose.match.plan
        return (
            _influence(self.moving, self.fixed, plan, pose.match.f, pose.matrix),
            _influence(self.fixed, self.moving, plan.T, pose.match.g, pose.matrix.T),
        )


def _influence(
    own: Patches, other: Patches, plan: Floats, potential: Floats, turn: Floats
) -> Floats:
    """The cost's derivative in each cell's weight: the potential, continued from its patch."""
    shares = plan / plan.sum(axis=1, keepdims=True)
    result = potential[own.members]
    for cells, patches, partners in (
        (own.gain * own.cloud.features, own.features, other.features),
        (own.cloud.positions, own.positions, other.positions @ turn),
    ):
        slope = 2 * (patches - shares @ partners)
        result += np.einsum("ij,ij->i", slope[own.members], cells - patches[own.members])
    return result


def _even_turns(dim: int) -> list[Floats]:
    """Rotations spread evenly over all of them, the identity first."""
    if dim == 1:
        return [np.eye(1)]
    turns = Rotation.create_group("C12" if dim == 2 else "O").as_matrix()[:, :dim, :dim]
    return sorted(turns, key=lambda turn: -np.trace(turn))


def _distinct(poses: list[Pose]) -> list[Pose]:
    """Cheapest first, without those that lie close to a cheaper one."""
    kept: list[Pose] = []
    for pose in sorted(poses, key=lambda pose: round(pose.cost, 9)):
        if all(degrees(pose.matrix @ other.matrix.T) > DISTINCT_DEGREES for other in kept):
            kept.append(pose)
    return kept
