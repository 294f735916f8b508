"""Plans that put no mass on a forbidden pair of labels.

The solver knows only squared distances and interactions. So a forbidden pair is given a high cost,
as a squared distance in further columns of the states, and what little mass Sinkhorn and the
rounding leave on such pairs is moved afterwards. Whether any plan exists, and how that mass can
move, are small linear programs on the masses of the labels.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array, csr_array, hstack, vstack

from tpdate_dist.coupling.sinkhorn.rounding import north_west_corner
from tpdate_dist.numerics.arrays import Bools, Floats, Ints

_ROUNDING_ERROR = 1e-12  # of a total mass of 1
_SCALE = 1e6  # HiGHS takes a difference below 1e-7 for none.
_GROWTH_SWEEPS = 2000


@dataclass(frozen=True, eq=False)
class Allowed:
    """Earlier cell i may become later cell j if `table[rows[i], cols[j]]`.

    `table` is (earlier labels, later labels), and `rows` (n,) and `cols` (m,) are the cells'
    labels. Below, `mass` (n,) has the earlier cells' masses, up to a factor. The later cells' are
    equal.
    """

    table: Bools
    rows: Ints
    cols: Ints

    def shares(self, mass: Floats) -> tuple[Floats, Floats]:
        """Each label's share of the earlier slice, and of the later."""
        earlier, later = self.table.shape
        a = np.bincount(self.rows, mass, earlier) / mass.sum()
        return a, np.bincount(self.cols, minlength=later) / len(self.cols)

    def unfilled(self, mass: Floats) -> Bools:
        """The later labels that together exceed by most all that may become them.

        By Hall's theorem, a plan exists exactly if there are none. The set y and its sources x
        maximise b·y − a·x under y_l ≤ x_k for each allowed pair (k, l), which is a minimum cut.
        """
        (a, b), (sources, targets) = self.shares(mass), self._incidence()
        pairs = hstack([-sources.T, targets.T])
        cut = linprog(_SCALE * np.append(a, -b), pairs, np.zeros(pairs.shape[0]), bounds=(0, 1))
        wanting = cut.x[len(a) :] > 0.5
        excess = b[wanting].sum() - a[self.table[:, wanting].any(axis=1)].sum()
        return wanting & (excess > _ROUNDING_ERROR)

    def growth(self, mass: Floats) -> Floats:
        """Factors (n,), one for each label, that change `mass` least so that a plan exists.

        They maximise Σ_k a_k log r_k over the row sums r of the labels' plans, by proportional
        response, in which every iterate is such a plan. A label that can become nothing gets 0.
        Every later label must have a source.
        """
        if not self.unfilled(mass).any():
            return np.ones(len(mass))
        a, b = self.shares(mass)
        flow, pull = self.table.astype(float), a
        for _ in range(_GROWTH_SWEEPS):
            flow *= pull[:, None]
            flow *= b / flow.sum(axis=0)
            sent = flow.sum(axis=1)
            pull = a / np.where(sent, sent, 1)
        return (sent / a)[self.rows]

    def coordinates(self) -> tuple[Floats, Floats, float]:
        """x (n, w), y (m, w) and c, with ‖x_i − y_j‖² = c for an allowed pair, and else c + 2.

        x_i marks a row of the table and y_j is a column, so their inner product is the entry. A
        last coordinate gives every y_j one length, and the two sides are scaled to be equally long.
        """
        table, kinds = np.unique(self.table, axis=0, return_inverse=True)
        sources = table.sum(axis=0)
        length = float(sources.max()) ** 0.25
        x = length * np.eye(len(table), len(table) + 1)
        y = np.vstack([table, np.sqrt(sources.max() - sources)]).T / length
        x, y = x.astype(np.float32), y.astype(np.float32)
        return x[kinds[self.rows]], y[self.cols], 2 * length**2 - 2

    def forbidden(self, plan: coo_array) -> Bools:
        """Which of the plan's entries are."""
        return ~self.table[self.rows[plan.row], self.cols[plan.col]]

    def enforce(self, plan: coo_array) -> csr_array:
        """The plan with the same marginals, whose forbidden mass has moved to allowed pairs.

        A cell that has lost mass may have no allowed partner that lacks any. So the least mass
        that makes room is taken evenly from allowed pairs of labels too.
        """
        barred, pairs = self.forbidden(plan), np.argwhere(self.table)
        if (lost := plan.data[barred].sum()) < _ROUNDING_ERROR:
            return csr_array((plan.data[~barred], np.array(plan.coords)[:, ~barred]), plan.shape)
        labels = self.rows[plan.row], self.cols[plan.col]
        blocks = coo_array((plan.data, labels), self.table.shape).toarray()
        added, share = self._reroute(blocks / lost)
        taken = plan.data * share[labels]

        lacks = [np.bincount(at, taken, n) for at, n in zip(plan.coords, plan.shape, strict=True)]
        entries = [(plan.data - taken, *plan.coords)]
        for (k, j), amount in zip(pairs[added > 0], lost * added[added > 0], strict=True):
            rows, cols = np.flatnonzero(self.rows == k), np.flatnonzero(self.cols == j)
            own = lacks[0][rows], lacks[1][cols]
            new = north_west_corner(*(amount * lack / (lack.sum() or 1) for lack in own)).tocoo()
            entries.append((new.data, rows[new.row], cols[new.col]))
        mass, rows, cols = map(np.concatenate, zip(*entries, strict=True))
        return csr_array((mass[mass > 0], (rows[mass > 0], cols[mass > 0])), plan.shape)

    def _reroute(self, blocks: Floats) -> tuple[Floats, Floats]:
        """For a plan's mass on each pair of labels: what each allowed pair gains, and the share
        that each pair loses, which is 1 if it is forbidden."""
        held, sums = blocks[self.table], vstack(self._incidence())
        barred = np.where(self.table, 0, blocks)
        room = np.append(barred.sum(axis=1), barred.sum(axis=0))
        # Placing a unit is worth more than taking one from each pair along any chain of labels.
        gains = np.repeat([-1, 1 + 1 / len(room)], len(held))
        limits = [(0, None)] * len(held) + [(0, most) for most in held]
        added, taken = np.split(linprog(gains, hstack([sums, -sums]), room, bounds=limits).x, 2)
        share = np.ones(self.table.shape)
        share[self.table] = np.clip(taken / np.where(held, held, 1), 0, 1)
        return added, share

    def _incidence(self) -> list[csr_array]:
        """(earlier labels, allowed pairs) and (later labels, allowed pairs), of ones and zeros."""
        ends, count = np.nonzero(self.table), int(self.table.sum())
        return [
            csr_array((np.ones(count), (labels, np.arange(count))), (size, count))
            for labels, size in zip(ends, self.table.shape, strict=True)
        ]
