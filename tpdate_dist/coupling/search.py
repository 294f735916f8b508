"""Searches for the columns of smallest reduced cost.

Costs are c_ij = −⟨u_i, v_j⟩. With u ending in (f_i, 1) and v in (1, g_j), the whole product is
minus the reduced cost c_ij − f_i − g_j, so the best edges are the largest scores.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tpdate_dist.arrays import Bools, Floats
from tpdate_dist.coupling.blocks import Blocks
from tpdate_dist.coupling.prospects import Prospects
from tpdate_dist.coupling.scan import NOTHING, Best, Panels, scan
from tpdate_dist.coupling.team import Board, Group

# A c-transform from the mean of a few best partners is less noisy than one from the best.
_SMOOTHING = 4
_CALIBRATED_PARTNERS = 8


@dataclass(frozen=True)
class Columns:
    """Column vectors in blocks of like cells, ready to be searched."""

    blocks: Blocks
    panels: Panels
    prospects: Prospects

    @classmethod
    def index(cls, v: Floats, blocks: Blocks, group: Group) -> Self:
        return cls(blocks, Panels.pack(v, blocks), Prospects.of(v, blocks, group))

    def reaches_needed(self, u: Floats) -> Floats:
        """Scan these rows in full, and say at what reach their best partners would be found."""
        best = scan(u, self.panels, min(_CALIBRATED_PARTNERS, self.panels.count))[0]
        blocks = self.blocks.labels()[best.partners]
        return np.maximum(np.take_along_axis(self.prospects.deviations(u).T, blocks, axis=1), 0.1)

    def search(
        self, u: Floats, reach: float, row_k: int, col_k: int, urgent: Bools | None = None
    ) -> tuple[Best, Best]:
        """The best within reach. `urgent` rows visit every block."""

        def choose(rows: slice) -> Bools:
            chosen = self.prospects.within(u[rows], reach)
            return chosen if urgent is None else chosen | urgent[rows]

        return scan(u, self.panels, row_k, col_k, choose if np.isfinite(reach) else None)

    def first_guess(self, u: Floats) -> Floats:
        """A copy of u in which f is the best score of each row's likeliest block, negated."""
        best = scan(u, self.panels, 1, 0, lambda rows: self.prospects.likeliest(u[rows]))[0]
        guessed = u.copy()
        guessed[:, -2] -= best.scores[:, 0]
        return guessed

    def c_transform(self, u: Floats, reach: float) -> Floats:
        """About min_j (c_ij − g_j) for each row."""
        guessed = self.first_guess(u)
        partners = min(_SMOOTHING, 1 + self.panels.count // 64)
        scores = self.search(guessed, reach, partners, 0)[0].scores
        found = scores > NOTHING
        return guessed[:, -2] - np.where(found, scores, 0).sum(axis=1) / found.sum(axis=1)


def find_edges(board: Board, rank: int, size: int, blocks: Blocks, reach: float, k: int) -> None:
    """The k smallest reduced costs of each of a shard's rows, and of each column among them.

    Cells whose potential has run away lack edges that the blocks' moments do not foresee, so
    they are marked urgent and searched in full.
    """
    own = board.get(f"rows-{rank}")
    v = np.concatenate([board.get(f"columns-{r}")["v"] for r in range(size)])
    u, urgent = own["u"], own["urgent_columns"]
    columns = Columns(blocks, Panels.pack(v, blocks), Prospects(own["means"], own["moments"]))
    urgent_panels = Panels.pack(v[urgent], Blocks.single(len(urgent)))
    del v
    rows, cols = columns.search(u, reach, k, k, own["urgent_rows"])
    rescued = scan(u, urgent_panels, 0, k)[1]
    cols.scores[urgent], cols.partners[urgent] = rescued.scores, rescued.partners
    found = {"row_partners": rows.partners, "partners": cols.partners, "scores": cols.scores}
    board.put(f"edges-{rank}", found | {"depths": rows.scores[:, 0] - rows.scores[:, k // 2]})
