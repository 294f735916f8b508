"""The edges E to which a plan is restricted, as a CSR matrix (rows, columns) of their costs."""

import numpy as np
from scipy.sparse import csr_array

from tpdate_dist.numerics import compiled
from tpdate_dist.numerics.arrays import Floats, Ints


def pattern(rows: Ints, cols: Ints, shape: tuple[int, int]) -> csr_array:
    """The distinct edges among (rows[e], cols[e])."""
    indices = rows.astype(np.int32, copy=False), cols.astype(np.int32, copy=False)
    return csr_array((np.ones(len(rows), dtype=np.bool_), indices), shape=shape)


def with_values(edges: csr_array, values: Floats) -> csr_array:
    return csr_array((values, edges.indices, edges.indptr), shape=edges.shape)


def entry_rows(edges: csr_array) -> Ints:
    """The row of each entry, as `edges.indices` is its column."""
    return np.repeat(np.arange(edges.shape[0], dtype=np.int32), np.diff(edges.indptr))


def structure(edges: csr_array) -> tuple[Ints, Ints]:
    """Row pointers and columns, unsigned so that compiled loops skip the test for wrap-around."""
    columns = edges.indices.astype(np.int32, copy=False)
    return edges.indptr.astype(np.uint64), columns.view(np.uint32)


def negated_products(edges: csr_array, u: Floats, v: Floats, width: int) -> Floats:
    """−⟨u_i, v_j⟩ over the first `width` coordinates for each edge, summed in float64."""
    costs = np.empty(edges.nnz)
    _negated_products(*structure(edges), u, v, width, costs)
    return costs


def row_minima(edges: csr_array, g: Floats) -> Floats:
    """f_i = min_j (c_ij − g_j) over each row's edges."""
    minima = np.empty(edges.shape[0])
    _row_minima(*structure(edges), edges.data, np.require(g, np.float64, ["C", "W"]), minima)
    return minima


@compiled.kernel(fastmath=True)
def _negated_products(
    starts: Ints, cols: Ints, u: Floats, v: Floats, width: int, costs: Floats
) -> None:
    for i in range(len(starts) - 1):
        for e in range(starts[i], starts[i + 1]):
            j, total = cols[e], 0.0
            for d in range(width):
                total += np.float64(u[i, d]) * np.float64(v[j, d])
            costs[e] = -total


@compiled.kernel(fastmath=True)
def _row_minima(starts: Ints, cols: Ints, costs: Floats, g: Floats, minima: Floats) -> None:
    for i in range(len(minima)):
        least = 1e300
        for e in range(starts[i], starts[i + 1]):
            least = min(least, costs[e] - g[cols[e]])
        minima[i] = least
