"""From a plan with nearly the right marginals to one with exactly the right ones."""

import numpy as np
from scipy.sparse import csr_array

from tpdate_dist.coupling.edges import entry_rows, with_values
from tpdate_dist.coupling.parallel import ProcessGroup
from tpdate_dist.numerics.arrays import Floats, Ints


def round_plan(plan: csr_array, rows: Ints, row_mass: Floats, group: ProcessGroup) -> csr_array:
    """Shrink the rows and columns that have too much, then pair up what the others lack.

    The mass that moves is at most the L1 error of the marginals (Altschuler, Weed and Rigollet,
    2017). They spread what is lacking over all pairs. The north-west corner keeps the plan sparse.

    Parameters
    ----------
    plan : sparse array of shape (len(rows), m)
        This shard's `rows` of the plan, whose column sums should be 1 / m.
    row_mass : array of shape (n,)
        The wanted row sums of the whole plan.
    group
        The shards, which all make this call together.
    """
    b = 1 / plan.shape[1]
    own = row_mass[rows]
    mass = plan.data * (own / np.maximum(plan.sum(axis=1), own))[entry_rows(plan)]
    columns = group.all_reduce(np.bincount(plan.indices, mass, plan.shape[1]).astype(np.float64))
    plan = with_values(plan, mass * (b / np.maximum(columns, b))[plan.indices])

    lacking = np.zeros(len(row_mass))
    lacking[rows] = np.maximum(own - plan.sum(axis=1), 0)
    return plan + north_west_corner(group.all_reduce(lacking), np.maximum(b - columns, 0))[rows]


def north_west_corner(supply: Floats, demand: Floats) -> csr_array:
    """A plan (n, m) in which each entry uses up a row's `supply` or a column's `demand`."""
    row_ends, col_ends = np.cumsum(supply), np.cumsum(demand)
    ends = np.sort(np.concatenate([[0.0], row_ends, col_ends]), kind="stable")
    ends = ends[ends <= min(row_ends[-1], col_ends[-1])]
    mass = np.diff(ends)
    ends, mass = ends[1:][mass > 0], mass[mass > 0]
    where = [np.searchsorted(side, ends).astype(np.int32) for side in (row_ends, col_ends)]
    return csr_array((mass, tuple(where)), shape=(len(supply), len(demand)))
