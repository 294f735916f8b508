"""The turns under which a slice matches one that covers the same tissue, centre on centre.

Each slice is pooled into patches. A rotation or reflection R costs the entropic transport distance
between them under C_ij = ‖x_i − y_j‖² + ‖R s_i − h_j‖², with x, y features and s, h positions.

Why there are two searches: a plan follows a tissue that grows or changes its pattern, where
`by_correlation`, which compares place with place, can be far off. Of ten pairs of stages of worm
and simulated embryos it turned three by over 120°, and this search none by over 24°. But a plan
must move all of the mass, so it cannot lay a part on a part. On two 70% crops of MERFISH sections
this search was 30° and 179° off, and the correlation 1°.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import expm, expm_frechet
from scipy.optimize import minimize
from scipy.spatial import KDTree

from tpdate_dist.alignment.cloud import Cloud
from tpdate_dist.alignment.gauss_newton import fit_similarity
from tpdate_dist.alignment.image_pair import CLEAR_LEAD, POSES_KEPT, ImagePair
from tpdate_dist.alignment.rotations import candidate_turns, is_reflection, procrustes
from tpdate_dist.alignment.transform import Transform
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.numerics.entropic import SoftPlan, sinkhorn
from tpdate_dist.numerics.groups import group_means, squared_distances

# Few patches tell poses apart, and more then fix the angle of the chosen one.
SEARCH_PATCHES = 160
FINAL_PATCHES = 500
# The entropy's weight. It spreads a match over about a fifth of a radius, which hides where the
# patches were cut.
EPSILON = 0.08
# A difference is beyond sampling noise at this many standard errors.
STANDARD_ERRORS = 4.0


class Patches:
    """At most `count` patches of neighbouring cells, each with its `mass` and its cells' means.

    `members` (n,) is each cell's patch. The patches' features are multiplied by `gain`, which makes
    their total variance equal to their correlation with the nearest patch's. A clear pattern then
    weighs as much as position, and mere noise weighs nothing.
    """

    def __init__(self, cloud: Cloud, count: int, seed: int, outline_only: bool) -> None:
        self.cloud, self.members = cloud, cloud.patches(count, seed)
        self.mass = np.bincount(self.members) / len(self.members)
        self.positions = group_means(cloud.positions, self.members)
        features = group_means(cloud.features, self.members)
        variance, self.gain = self.mass @ np.square(features).sum(axis=1), 0.0
        if len(self.mass) > 1 and variance > 0 and not outline_only:
            neighbour = KDTree(self.positions).query(self.positions, k=2)[1][:, 1]
            covariance = self.mass @ (features * features[neighbour]).sum(axis=1)
            self.gain = float(np.sqrt(np.clip(covariance / variance, 0, 1) / variance))
        self.features = self.gain * features

    def influence(self, other: "Patches", plan: Floats, potential: Floats, turn: Floats) -> Floats:
        """The derivative of the transport cost in each cell's weight, (n,).

        It is the dual `potential` of the cell's patch, continued to the cell to first order.
        """
        shares = plan / plan.sum(axis=1, keepdims=True)
        result = potential[self.members]
        for cells, patches, partners in (
            (self.gain * self.cloud.features, self.features, other.features),
            (self.cloud.positions, self.positions, other.positions @ turn),
        ):
            slope = 2 * (patches - shares @ partners)
            result += np.einsum("ij,ij->i", slope[self.members], cells - patches[self.members])
        return result


@dataclass(frozen=True, eq=False)
class Match:
    """The optimal plan between the patches under one `turn`, and its cost."""

    turn: Floats
    cost: float
    soft: SoftPlan


class PatchTransport:
    """The transport problem between the patches of two slices, as a function of the turn."""

    def __init__(self, pair: ImagePair, count: int, outline_only: bool = False) -> None:
        clouds = pair.moving, pair.fixed
        self.moving, self.fixed = (Patches(c, count, pair.seed, outline_only) for c in clouds)
        self.masses = self.moving.mass, self.fixed.mass
        self.feature_cost = squared_distances(self.moving.features, self.fixed.features)
        self._matches: dict[bytes, Match] = {}

    def match(self, turn: Floats, near: Match | None = None, sweeps: int = 500) -> Match:
        cost = squared_distances(self.moving.positions @ turn.T, self.fixed.positions)
        cost += self.feature_cost
        start = None if near is None else near.soft.g
        soft = sinkhorn(cost, *self.masses, EPSILON, start=start, sweeps=sweeps)
        return Match(turn, float(self.masses[0] @ soft.f + self.masses[1] @ soft.g), soft)

    def moment(self, soft: SoftPlan) -> Floats:
        """Σ γ_ij h_j s_iᵀ. The cost's gradient in the turn is −2 times this."""
        return (soft.plan @ self.fixed.positions).T @ self.moving.positions

    def descend(self, turn: Floats) -> Match:
        """A few rough Procrustes steps, enough to tell which optimum `turn` leads to."""
        match = self.match(turn, sweeps=20)
        for _ in range(4):
            # The small pull towards the present turn decides where the moment has no preference.
            moment = self.moment(match.soft) + 1e-9 * match.turn
            match = self.match(procrustes(moment, flipped=is_reflection(turn)), match, sweeps=10)
        return match

    def refine(self, turn: Floats) -> Match:
        """The local optimum near `turn`, by BFGS over the turns exp(Ω) · turn, with Ω skew.

        Procrustes steps would crawl wherever position outweighs the features.
        """
        latest = self.match(turn)
        upper = np.triu_indices(len(turn), 1)

        def cost_and_gradient(angles: Floats) -> tuple[float, Floats]:
            nonlocal latest
            spin = np.zeros_like(turn)
            spin[upper] = angles
            spin -= spin.T
            latest = self.match(expm(spin) @ turn, latest)
            slope = expm_frechet(spin.T, -2 * self.moment(latest.soft) @ turn.T)[1]
            return latest.cost, (slope - slope.T)[upper]

        limits = {"gtol": 1e-4, "ftol": 1e-7, "maxfun": 20, "maxls": 5}
        start = np.zeros(len(upper[0]))
        found = minimize(cost_and_gradient, start, jac=True, method="L-BFGS-B", options=limits)
        cost_and_gradient(found.x)
        return latest

    def beats(self, winner: Floats, loser: Floats, share: float) -> bool:
        """Whether one turn is cheaper than another by `share` of its cost, and beyond noise.

        The noise is the standard error of the difference if the cells were sampled again. The
        share is for large slices, in which the slightest asymmetry is beyond noise.
        """
        first, second = self._solved(winner), self._solved(loser)
        lead = second.cost - first.cost
        if lead <= share * first.cost + 1e-9:
            return False
        slices = zip(self._influences(first), self._influences(second), strict=True)
        variance = sum(np.var(one - other) / len(one) for one, other in slices)
        return bool(lead > STANDARD_ERRORS * np.sqrt(variance))

    def _solved(self, turn: Floats) -> Match:
        if turn.tobytes() not in self._matches:
            self._matches[turn.tobytes()] = self.match(turn)
        return self._matches[turn.tobytes()]

    def _influences(self, match: Match) -> tuple[Floats, Floats]:
        return (
            self.moving.influence(self.fixed, match.soft.plan, match.soft.f, match.turn),
            self.fixed.influence(self.moving, match.soft.plan.T, match.soft.g, match.turn.T),
        )


class TransportSearch:
    """The `pair.Search` for slices that cover the same tissue. Its poses are turns alone."""

    def __init__(self, pair: ImagePair) -> None:
        self.pair = pair

    @cached_property
    def _problem(self) -> PatchTransport:
        return PatchTransport(self.pair, SEARCH_PATCHES)

    def optima(self, sides: Iterable[bool]) -> list[Transform]:
        problem, found = self._problem, []
        by_features = sinkhorn(problem.feature_cost, *problem.masses, EPSILON, sweeps=30)
        for flipped in sides:
            starts = candidate_turns(self.pair.dim, [flipped], fine=False)
            starts.append(procrustes(problem.moment(by_features), flipped=flipped))
            rough = self._cheapest_first(map(problem.descend, starts))
            found += [problem.refine(pose.turn) for pose in rough[:POSES_KEPT]]
        return self._cheapest_first(found)

    def beats(self, winner: Transform, loser: Transform, share: float = CLEAR_LEAD) -> bool:
        return self._problem.beats(winner.turn, loser.turn, share)

    def overrules(self, winner: Transform, given: Transform, share: float = CLEAR_LEAD) -> bool:
        """Unrelated patterns also have a best turn, and it is beyond the noise of sampling cells.

        So where the patterns match no better than chance, the outline alone must agree.
        """
        if not self.beats(winner, given, share):
            return False
        if self.pair.matches(winner):
            return True
        outlines = PatchTransport(self.pair, SEARCH_PATCHES, outline_only=True)
        return outlines.beats(winner.turn, given.turn, share)

    def closeness(self, pose: Transform) -> float:
        return self.pair.score(self.on_images(pose))

    def on_images(self, pose: Transform) -> Transform:
        """The rigid motion near `pose` under which the images agree best."""
        return fit_similarity(self.pair.level(pose), pose, scaling=False)

    def centre_on_centre(self, pose: Transform) -> Transform:
        """The rigid motion in the slices' own units, with the angle of `pose` made exact."""
        turn = PatchTransport(self.pair, FINAL_PATCHES).refine(pose.turn).turn
        return Transform.of(turn, self.pair.fixed.centre - turn @ self.pair.moving.centre)

    def _cheapest_first(self, matches: Iterable[Match]) -> list[Transform]:
        # With the rounding, the smallest of equally good turns stays in front.
        ranked = sorted(matches, key=lambda match: round(match.cost, 9))
        return self.pair.distinct(Transform.of(match.turn) for match in ranked)
