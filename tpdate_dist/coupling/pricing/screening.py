"""A screening rule: which blocks of columns are worth a row's visit.

A row's scores ⟨u, v_j⟩ over a block of like columns have a mean and a standard deviation that
follow from the block's moments. The block is worth scanning if the score to beat lies at most
`z_max` deviations above that mean. `z_max` is not assumed but measured, on rows scanned in full.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tpdate_dist.coupling.parallel import ProcessGroup
from tpdate_dist.coupling.pricing.blocks import Blocks
from tpdate_dist.numerics.arrays import Bools, Floats, Ints

_CELLS_PER_AXIS = 1.2  # With fewer, a block's regression would fit noise and hide its variance.
# Ridges, as shares of an axis's variance and of all axes', for blocks that are flat along some.
_RIDGE, _TOTAL_RIDGE = 1e-4, 1e-8
_ROUNDING = 1e-5  # Keeps a variance positive where its terms cancel in float32.
_UNBOUNDED = np.float32(1e30)
# From so many blocks on, screening all would rival the visits. Then one row in so many is sampled,
# and a block is near if one of those has it within so many deviations more than `z_max`.
_MANY_BLOCKS, _SAMPLED_EVERY, _NEAR = 200, 12, 3.0


@dataclass(frozen=True)
class Screen:
    """For vectors that end in (f_i, 1) and (1, g_j), with rows of `means` (blocks, d):

    mean = ⟨u, means⟩, and variance = Σ_d s_d² (u_d − w_d)² + s², which is ⟨[u², u], moments⟩.
    Here g_j ≈ −⟨w, v_j⟩ + a constant is the block's regression and s² its residual variance.
    """

    means: Floats
    moments: Floats

    @classmethod
    def of(cls, v: Floats, blocks: Blocks, group: ProcessGroup) -> Self:
        """The shards of `group` share the work, and each gets the whole."""
        dims = v.shape[1]
        table = np.zeros((len(blocks), 3, dims), dtype=np.float32)
        means, moments = table[:, 0], table[:, 1:]
        for block in range(group.rank, len(blocks), group.size):
            members = v[blocks[block]]
            means[block] = members.mean(axis=0)
            if len(members) < _CELLS_PER_AXIS * dims or block == len(blocks) - 1:
                # Outliers, and blocks too small to fit, are visited by every row.
                moments[block, 1, -1] = _UNBOUNDED
                continue
            centred = members - means[block]
            covariance = (centred.T @ centred).astype(np.float64) / len(members)
            inner, with_g = covariance[:-2, :-2], covariance[:-2, -1]
            spread = inner.diagonal()
            ridge = np.diag(_RIDGE * spread + _TOTAL_RIDGE * spread.sum() + 1e-30)
            w = -np.linalg.solve(inner + ridge, with_g)
            residual = max(covariance[-1, -1] + w @ with_g, 0.0)
            moments[block, :, :-2] = spread, -2 * spread * w
            moments[block, 1, -1] = residual + (1 + _ROUNDING) * spread @ w**2
        table = group.all_reduce(table)
        return cls(table[:, 0].copy(), table[:, 1:].reshape(len(table), -1).copy())

    def part(self, blocks: Ints) -> Self:
        return type(self)(self.means[blocks], self.moments[blocks])

    def z_scores(self, u: Floats) -> Floats:
        """How many deviations the score 0 lies above each block's mean, as (blocks, rows)."""
        return self._tried(u, 0)[1]

    def within(self, u: Floats, z_max: float) -> Bools:
        """The blocks within `z_max` of each row, and its likeliest in any case.

        Among very many blocks, rows that are alike try only those near a sample of them. A row
        that is farther from all of these than the sampled ones are is unlike them, and tries all.
        """
        if len(self.means) < _MANY_BLOCKS or len(u) < _SAMPLED_EVERY**2:
            return self._tried(u, z_max)[0]
        sampled = self.z_scores(u[::_SAMPLED_EVERY])
        # The outliers' block is near every row, and so says nothing of any.
        modelled = self.moments[:, -1] < _UNBOUNDED
        near = np.flatnonzero(sampled.min(axis=1) <= z_max + _NEAR)
        if not modelled[near].any():
            return self._tried(u, z_max)[0]
        chosen = np.zeros((len(self.means), len(u)), dtype=np.bool_)
        chosen[near], z_scores = self.part(near)._tried(u, z_max)
        least = z_scores[modelled[near]].min(axis=0)
        unlike = np.flatnonzero(least > min(least[::_SAMPLED_EVERY].max(), z_max))
        chosen[:, unlike] = self._tried(u[unlike], z_max)[0]
        return chosen

    def likeliest(self, u: Floats) -> Bools:
        """The block with the highest mean for each row, whatever its f."""
        means = self.means @ u.T
        return means == means.max(axis=0)

    def _tried(self, u: Floats, z_max: float) -> tuple[Bools, Floats]:
        """`within` from every block, and the z-scores."""
        means, z_scores = self.means @ u.T, self.moments @ np.hstack([u * u, u]).T
        np.sqrt(np.maximum(z_scores, 1e-30, out=z_scores), out=z_scores)
        np.negative(np.divide(means, z_scores, out=z_scores), out=z_scores)
        return (z_scores <= z_max) | (means == means.max(axis=0)), z_scores
