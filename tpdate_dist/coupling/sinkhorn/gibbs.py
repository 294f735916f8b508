"""The compiled passes over a shard's Gibbs kernel K_ij ∝ exp((g_j − c_ij) / ε)."""

import numpy as np
from scipy.sparse import csr_array

from tpdate_dist.coupling.edges import structure
from tpdate_dist.numerics import compiled
from tpdate_dist.numerics.arrays import Floats, Ints

# An entry is left out if it is below min(accuracy, _ROUGHEST) / _DROPPED_PARTS of its row's
# largest, so that many such entries together still weigh less than the accuracy. _ROUGHEST keeps
# enough entries for the kernel to stay valid when the sweeps scale its columns.
_DROPPED_PARTS, _ROUGHEST = 20, 1e-4
_Csr = tuple[Ints, Ints, Floats]


class Kernel:
    """K with rows that sum to 1, so that diag(a) K is a plan with the right row marginal.

    Most entries are so far below their row's largest that they cannot matter to marginals
    wanted to `accuracy`, and are left out.

    Parameters
    ----------
    edges : sparse array of shape (rows, m)
        The cost c_ij of each edge of this shard's rows.
    row_mass : array of shape (rows,)
        Their masses a.
    accuracy
        The L1 error of the marginals that the solve aims at.
    """

    def __init__(self, edges: csr_array, row_mass: Floats, accuracy: float) -> None:
        self._cutoff = float(np.log(min(accuracy, _ROUGHEST) / _DROPPED_PARTS))
        self._edges = (*structure(edges), edges.data)
        self._shape, self._a = edges.shape, row_mass
        self._entries = (
            np.zeros(edges.shape[0] + 1, dtype=np.uint64),
            np.empty(edges.nnz + 1, dtype=np.uint32),
            np.empty(edges.nnz + 1, dtype=np.float32),
        )

    def rebuild(self, g: Floats, epsilon: float) -> Floats:
        """Set K for the potentials g of shape (m,), and return m + 1 sums over this shard's rows.

        They are the plan's column sums, and last Σ_i a_i softmin_j(c_ij − g_j).
        """
        sums = np.zeros(len(g) + 1)
        _rebuild(self._edges, self._a, g, epsilon, self._cutoff, self._entries, sums)
        return sums

    def sweep(self, v: Floats) -> Floats:
        """The column sums if columns were scaled by v (m,), and rows then back to their mass."""
        sums = np.zeros(len(v))
        _sweep(*self._entries, self._a, v, sums)
        return sums * v

    def absorb(self, v: Floats) -> Floats:
        """Make the scaling of `sweep` part of K.

        The result has shape (2, m): the column sums, and the diagonal of the `curvature` matrix.
        """
        sums = np.zeros((2, len(v)))
        _absorb(*self._entries, self._a, v, sums)
        return sums

    def curvature(self, x: Floats) -> Floats:
        """The change of the column sums as g moves by ε x: Σ_i a_i K_ij (x_j − (K x)_i)."""
        change = np.zeros(len(x), dtype=np.float32)
        _curvature(*self._entries, self._a, x, change)
        return change

    def links(self, labels: Ints, count: int) -> Floats:
        """How strongly the rows tie groups of columns together, of shape (count, count).

        `labels` (m,) gives each column's group. With K_ip for the sum of row i over group p, the
        link between two groups is Σ_i a_i K_ip K_iq. The diagonal is 0.
        """
        links = np.zeros((count, count))
        _links(
            *self._entries, self._a, labels, links, np.zeros(count), np.zeros(count + 1, np.uint32)
        )
        np.fill_diagonal(links, 0)
        return links

    def plan(self) -> csr_array:
        """diag(a) K, of shape (rows, m)."""
        starts, cols, values = self._entries
        count = int(starts[-1])
        mass = values[:count] * np.repeat(self._a, np.diff(starts).astype(np.int64))
        layout = cols[:count].astype(np.int32), starts.astype(np.int32)
        return csr_array((mass, *layout), shape=self._shape)


@compiled.kernel(fastmath=True)
def _rebuild(
    edges: _Csr, a: Floats, g: Floats, epsilon: float, cutoff: float, out: _Csr, sums: Floats
) -> None:
    (edge_starts, edge_cols, costs), (starts, cols, values) = edges, out
    count = np.uint64(0)
    for i in range(len(a)):
        top = -1e300
        for e in range(edge_starts[i], edge_starts[i + 1]):
            top = max(top, g[edge_cols[e]] - costs[e])
        for e in range(edge_starts[i], edge_starts[i + 1]):
            exponent = (g[edge_cols[e]] - costs[e] - top) / epsilon
            cols[count], values[count] = edge_cols[e], exponent
            # A negligible entry is overwritten by the next, which is faster than a branch.
            count += np.uint64(exponent > cutoff)
        starts[i + 1] = count
        total = 0.0
        for e in range(starts[i], count):
            values[e] = np.exp(values[e])
            total += values[e]
        share = 1 / total
        for e in range(starts[i], count):
            values[e] *= share
            sums[cols[e]] += a[i] * values[e]
        sums[-1] -= a[i] * (top + epsilon * np.log(total))


@compiled.kernel()
def _sweep(starts: Ints, cols: Ints, values: Floats, a: Floats, v: Floats, sums: Floats) -> None:
    for i in range(len(a)):
        total = 0.0
        for e in range(starts[i], starts[i + 1]):
            total += values[e] * v[cols[e]]
        scale = a[i] / total
        for e in range(starts[i], starts[i + 1]):
            sums[cols[e]] += scale * values[e]


@compiled.kernel()
def _absorb(starts: Ints, cols: Ints, values: Floats, a: Floats, v: Floats, sums: Floats) -> None:
    for i in range(len(a)):
        total = 0.0
        for e in range(starts[i], starts[i + 1]):
            total += values[e] * v[cols[e]]
        scale = 1 / total
        for e in range(starts[i], starts[i + 1]):
            share = values[e] * v[cols[e]] * scale
            values[e] = share
            sums[0, cols[e]] += a[i] * share
            sums[1, cols[e]] += a[i] * share * (1 - share)


@compiled.kernel()
def _curvature(
    starts: Ints, cols: Ints, values: Floats, a: Floats, x: Floats, change: Floats
) -> None:
    for i in range(len(a)):
        mean, mass = np.float32(0), np.float32(a[i])
        for e in range(starts[i], starts[i + 1]):
            mean += values[e] * x[cols[e]]
        for e in range(starts[i], starts[i + 1]):
            change[cols[e]] += mass * values[e] * (x[cols[e]] - mean)


@compiled.kernel()
def _links(
    starts: Ints,
    cols: Ints,
    values: Floats,
    a: Floats,
    labels: Ints,
    out: Floats,
    shares: Floats,
    met: Ints,
) -> None:
    """`shares` is room for one row's sum over each group, and `met` for the groups that it has."""
    for i in range(len(a)):
        count = 0
        for e in range(starts[i], starts[i + 1]):
            met[count] = label = labels[cols[e]]
            count += shares[label] == 0 and values[e] > 0
            shares[label] += values[e]
        for p in range(count):
            for q in range(count):
                out[met[p], met[q]] += a[i] * shares[met[p]] * shares[met[q]]
        for p in range(count):
            shares[met[p]] = 0
