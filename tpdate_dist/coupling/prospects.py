"""Which blocks of columns are worth a row's visit.

A row's scores ⟨u, v_j⟩ over a block of like columns have a mean and a standard deviation that
follow from the block's moments. The block is worth scanning if the score to beat lies at most
`reach` deviations above that mean. The reach is not assumed but measured, on rows scanned in full.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tpdate_dist.arrays import Bools, Floats
from tpdate_dist.coupling.blocks import Blocks
from tpdate_dist.coupling.team import Group


@dataclass(frozen=True)
class Prospects:
    """For vectors that end in (f_i, 1) and (1, g_j), with rows of `means` (blocks, d):

    mean = ⟨u, means⟩, and variance = Σ_d s_d² (u_d − w_d)² + s², which is ⟨[u², u], moments⟩.
    Here g_j ≈ −⟨w, v_j⟩ + a constant is the block's regression and s² its residual variance.
    """

    means: Floats
    moments: Floats

    @classmethod
    def of(cls, v: Floats, blocks: Blocks, group: Group) -> Self:
        """The shards of `group` share the work, and each gets the whole."""
        dims = v.shape[1]
        table = np.zeros((len(blocks), 3, dims), dtype=np.float32)
        means, moments = table[:, 0], table[:, 1:]
        for block in range(group.rank, len(blocks), group.size):
            members = v[blocks[block]]
            means[block] = members.mean(axis=0)
            if len(members) < 1.2 * dims or block == len(blocks) - 1:
                # Strays, and blocks too small to fit, are within every row's reach.
                moments[block, 1, -1] = 1e30
                continue
            centred = members - means[block]
            covariance = (centred.T @ centred).astype(np.float64) / len(members)
            inner, with_g = covariance[:-2, :-2], covariance[:-2, -1]
            spread = inner.diagonal()
            ridge = np.diag(1e-4 * spread + 1e-8 * spread.sum() + 1e-30)
            w = -np.linalg.solve(inner + ridge, with_g)
            residual = max(covariance[-1, -1] + w @ with_g, 0.0)
            moments[block, :, :-2] = spread, -2 * spread * w
            moments[block, 1, -1] = residual + (1 + 1e-5) * spread @ w**2
        table = group.reduce(table)
        return cls(table[:, 0].copy(), table[:, 1:].reshape(len(table), -1).copy())

    def deviations(self, u: Floats) -> Floats:
        """How many deviations the score 0 lies above each block's mean, as (blocks, rows)."""
        return -(self.means @ u.T) / np.sqrt(np.maximum(self._variances(u), 1e-30))

    def within(self, u: Floats, reach: float) -> Bools:
        """The blocks within reach of each row, and its likeliest in any case."""
        means, margins = self.means @ u.T, self._variances(u)
        likeliest = means == means.max(axis=0)
        np.sqrt(np.maximum(margins, 0, out=margins), out=margins)
        margins *= np.float32(-reach)
        return (means >= margins) | likeliest

    def likeliest(self, u: Floats) -> Bools:
        """The block with the highest mean for each row, whatever its f."""
        means = self.means @ u.T
        return means == means.max(axis=0)

    def _variances(self, u: Floats) -> Floats:
        return self.moments @ np.hstack([u * u, u]).T
