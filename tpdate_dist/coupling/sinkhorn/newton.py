"""The Newton direction of the semi-dual, by conjugate gradients with a two-level preconditioner.

Scaling by the diagonal removes local errors. But mass that must cross the tissue, or pass between
cell types, would advance by one edge an iteration. So each iteration also solves exactly for one
shift of each aggregate of similar columns: the coarse correction of aggregation multigrid.
"""

import numpy as np

from tpdate_dist.coupling.parallel import ProcessGroup
from tpdate_dist.coupling.sinkhorn.gibbs import Kernel
from tpdate_dist.numerics import compiled
from tpdate_dist.numerics.arrays import Bools, Floats, Ints

# A rough direction will do, since the next step corrects it. The iterations end when this share of
# the residual is left, or after so many.
_FORCING, _MAX_ITERATIONS = 0.1, 60
# The least ridge, as a share of a column's mass. Adding a constant to g changes nothing, so the
# curvature alone is singular.
_LEAST_RIDGE = 1e-6


def newton_direction(
    kernel: Kernel,
    group: ProcessGroup,
    shortfall: Floats,
    diagonal: Floats,
    free: Bools,
    damping: float,
    aggregates: Ints,
) -> Floats:
    """Solve (curvature + ridge) x = shortfall on the free columns.

    A ridge of `damping` times each column's misfit keeps a step below about 1 / damping, even
    for a group of cells that no edge in use joins to the rest.

    Parameters
    ----------
    kernel, group
        This shard's rows of K, and the shards, which all make this call together.
    shortfall : array of shape (m,)
        The mass that each column lacks, which is the gradient of the semi-dual.
    diagonal : array of shape (m,)
        The diagonal of the curvature, from `Kernel.absorb`.
    free : array of shape (m,)
        Which columns may move. The others are held by their bounds.
    damping
        The Levenberg-Marquardt factor.
    aggregates : array of shape (m,)
        A group number for each column, which similar cells share.

    Returns
    -------
    x of shape (m,): the step of the potentials, in units of ε.
    """
    ridge = (damping * np.abs(shortfall) + _LEAST_RIDGE / len(free)).astype(np.float32)
    inverse = (free / (diagonal + ridge)).astype(np.float32)
    # Columns that are not free form one more aggregate, which is never shifted.
    count = int(aggregates.max()) + 1
    labels = np.where(free, aggregates, count).astype(np.uint32)
    links = group.all_reduce(kernel.links(labels, count + 1))
    # Between aggregates, the curvature is the graph Laplacian of their links.
    coarse = np.diag(links.sum(axis=1))[:-1, :-1] - links[:-1, :-1]
    coarse = np.pad(np.linalg.inv(coarse + np.diag(np.bincount(aggregates, ridge))), (0, 1))

    residual = (shortfall * free).astype(np.float32)
    x, search = np.zeros_like(residual), np.zeros_like(residual)
    sums, energy = np.bincount(labels, residual, count + 1), 1.0
    goal = _FORCING * float(np.abs(residual).sum())
    for _ in range(_MAX_ITERATIONS):
        energy = _turn(search, residual, inverse, labels, coarse @ sums, energy)
        change = group.all_reduce(kernel.curvature(search))
        left = _advance(x, residual, search, change, ridge, labels, sums, energy)
        # Processors may round differently. Taking the maximum keeps all shards in agreement.
        if group.all_reduce(np.array([left - goal]), "max")[0] <= 0:
            break
    return group.all_reduce(x, "max").astype(np.float64)


@compiled.kernel(fastmath=True)
def _turn(
    search: Floats, residual: Floats, inverse: Floats, labels: Ints, shifts: Floats, energy: float
) -> float:
    """Set the next search direction. Return the energy ⟨residual, preconditioned residual⟩."""
    new_energy = 0.0
    for j in range(len(search)):
        new_energy += residual[j] * (residual[j] * inverse[j] + shifts[labels[j]])
    memory = new_energy / energy
    for j in range(len(search)):
        search[j] = residual[j] * inverse[j] + shifts[labels[j]] + memory * search[j]
    return new_energy


@compiled.kernel(fastmath=True)
def _advance(
    x: Floats,
    residual: Floats,
    search: Floats,
    change: Floats,
    ridge: Floats,
    labels: Ints,
    sums: Floats,
    energy: float,
) -> float:
    """Step along `search`, and sum the residual in each aggregate. Return its L1 norm."""
    bend, fixed = 0.0, len(sums) - 1
    for j in range(len(x)):
        change[j] = (change[j] + ridge[j] * search[j]) * np.float32(labels[j] != fixed)
        bend += search[j] * change[j]
    if bend <= 0 or energy <= 0:
        return 0.0
    length, remaining = np.float32(energy / bend), 0.0
    for j in range(len(x)):
        x[j] += length * search[j]
        residual[j] -= length * change[j]
        remaining += abs(residual[j])
    for label in range(len(sums)):
        sums[label] = 0
    for j in range(len(x)):
        sums[labels[j]] += residual[j]
    return remaining
