"""A screening rule: which blocks of columns are worth a row's visit.

A row's scores ⟨u, v_j⟩ over a block of like columns have a mean and a standard deviation that
follow from the block's moments. The block is worth scanning if the score to beat lies at most
`z_max` deviations above that mean. `z_max` is not assumed but measured, on rows scanned in full.
"""

from typing import NamedTuple, Self

import numpy as np

from tpdate_dist.coupling.parallel import ProcessGroup
from tpdate_dist.coupling.pricing.blocks import Blocks
from tpdate_dist.coupling.pricing.scan import best_partners
from tpdate_dist.numerics.arrays import Bools, Floats

_CELLS_PER_AXIS = 1.2  # With fewer cells, a block's regression would fit noise and hide variance.
# A block may be flat along some axes, so its regression has a ridge. The ridge is the first share
# of the axis's own variance, plus the second share of the variance of all axes.
_RIDGE, _TOTAL_RIDGE = 1e-4, 1e-8
_ROUNDING = 1e-5  # This keeps a variance positive where its terms cancel in float32.
_UNBOUNDED = np.float32(1e30)  # The variance of a block that every row must visit.
_LEAST_Z = 0.1  # `z_max` must be positive, or such a block would not be visited.
_CALIBRATED_PARTNERS = 8  # Recall is measured on the best edges, which hold nearly all the mass.
# Among 200 blocks or more, screening them all would cost as much as the visits. Every 12th row is
# then screened first, and the others try only blocks that it has within `z_max` + 3.
_MANY_BLOCKS, _SAMPLED_EVERY, _NEAR = 200, 12, 3.0


class Screen(NamedTuple):
    """The mean and the variance of any row's scores over each block, as inner products.

    Within a block, the potentials are regressed on the vectors: g_j ≈ a constant − ⟨w, v_j⟩, with
    the residual variance s². If the axes are taken as independent, with variances s_d², then

        mean = ⟨u, means⟩,    variance = Σ_d s_d² (u_d − w_d)² + s² = ⟨[u², u], moments⟩.

    `means` is (blocks, width) and `moments` is (blocks, 2 width).
    """

    means: Floats
    moments: Floats

    @classmethod
    def of(cls, v: Floats, blocks: Blocks, group: ProcessGroup) -> Self:
        """The screen of the columns v (m, width). The shards share the work, and each gets all."""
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

    def z_scores(self, u: Floats) -> Floats:
        """(blocks, rows): by how many deviations the score 0 lies above each block's mean."""
        return self._tried(u, 0)[1]

    def z_needed(self, u: Floats, v: Floats, blocks: Blocks) -> Floats:
        """Scan these rows in full, and give the `z_max` that would find each best partner."""
        best = best_partners(u, v, min(_CALIBRATED_PARTNERS, len(v))).partners
        needed = np.take_along_axis(self.z_scores(u).T, blocks.labels()[best], axis=1)
        return np.maximum(needed, _LEAST_Z)

    def within(self, u: Floats, z_max: float) -> Bools:
        """(blocks, rows): the blocks within `z_max` of each row, and its likeliest in any case."""
        if len(self.means) < _MANY_BLOCKS or len(u) < _SAMPLED_EVERY**2:
            return self._tried(u, z_max)[0]
        near = np.flatnonzero(self.z_scores(u[::_SAMPLED_EVERY]).min(axis=1) <= z_max + _NEAR)
        # The outliers' block is near every row, and so says nothing of any.
        modelled = self.moments[near, -1] < _UNBOUNDED
        if not modelled.any():
            return self._tried(u, z_max)[0]
        chosen = np.zeros((len(self.means), len(u)), dtype=np.bool_)
        chosen[near], z_scores = Screen(self.means[near], self.moments[near])._tried(u, z_max)
        # A row that is farther from these blocks than any sampled row is a stray. It tries all.
        least = z_scores[modelled].min(axis=0)
        strays = np.flatnonzero(least > min(least[::_SAMPLED_EVERY].max(), z_max))
        chosen[:, strays] = self._tried(u[strays], z_max)[0]
        return chosen

    def likeliest(self, u: Floats) -> Bools:
        """(blocks, rows): the block with the highest mean for each row, whatever its f."""
        means = self.means @ u.T
        return means == means.max(axis=0)

    def _tried(self, u: Floats, z_max: float) -> tuple[Bools, Floats]:
        """What `within` gives if every block is tried, and the z-scores."""
        means, z_scores = self.means @ u.T, self.moments @ np.hstack([u * u, u]).T
        np.sqrt(np.maximum(z_scores, 1e-30, out=z_scores), out=z_scores)
        np.negative(np.divide(means, z_scores, out=z_scores), out=z_scores)
        return (z_scores <= z_max) | (means == means.max(axis=0)), z_scores
