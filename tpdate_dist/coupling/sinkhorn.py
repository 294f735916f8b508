"""Entropic transport on fixed edges, with the rows spread over shards.

The dual D(g) = Σ_i a_i softmin_j(c_ij − g_j) + Σ_j b_j g_j is maximised within bounds on g.
Sinkhorn sweeps remove the local errors. An imbalance between distant regions or cell types
would take them thousands of sweeps, so a damped Newton step follows every few. Its conjugate
gradient iterations cost what a sweep does: one pass over the edges and one all-reduce.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit

from tpdate_dist.arrays import Bools, Floats
from tpdate_dist.coupling.gibbs import Kernel
from tpdate_dist.coupling.team import Group

_SWEEPS = 3
_MAX_ITERATIONS = 60
# The kernel omits negligible entries, so it holds only for scalings within e^±4.
_MAX_SCALING = 4.0


@dataclass(frozen=True)
class Balance:
    """`error` is the L1 error of the column sums; `blocked` says that the bounds cause it."""

    error: float
    blocked: bool
    sweeps: int


def balance(
    kernel: Kernel,
    group: Group,
    g: Floats,
    bounds: tuple[Floats, Floats],
    epsilon: float,
    wanted: float,
    max_steps: int,
) -> tuple[Floats, Balance]:
    """Move g until the error is below `wanted`. The kernel is left at the g returned.

    Edges that admit no plan would send potentials to infinity; the bounds stop them.
    """
    b = 1 / len(g)

    def evaluate(at: Floats) -> tuple[Floats, float]:
        sums = group.reduce(kernel.rebuild(at, epsilon))
        return sums[:-1], float(sums[-1] + at.mean())

    columns, dual = evaluate(g)
    damping, sweeps = 0.3, 0
    for step in range(max_steps + 1):
        misfit = np.abs(b - columns)
        error = float(misfit.sum())
        blocked = misfit @ _pressing(g, bounds, b - columns) > 0.7 * error
        if error <= wanted or blocked or step == max_steps:
            break

        scaling = np.ones(len(g))
        for sweep in range(_SWEEPS):
            columns = group.reduce(kernel.sweep(scaling)) if sweep else columns
            _rescale(scaling, columns, b)
        swept = np.clip(g + epsilon * np.log(scaling), *bounds)
        columns, diagonal = group.reduce(kernel.absorb(np.exp((swept - g) / epsilon)))
        free = ~_pressing(swept, bounds, b - columns)
        direction, iterations = _newton(kernel, group, b - columns, diagonal, free, damping)
        sweeps += _SWEEPS + iterations

        for length in (1.0, 0.3, 0.0):
            g = np.clip(swept + (epsilon * length) * direction, *bounds)
            columns, reached = evaluate(g)
            if reached >= dual or np.abs(b - columns).sum() < error:
                break
        dual = reached
        damping = max(damping / 2, 0.01) if length == 1 else min(damping * 4, 1.0)
    return g, Balance(error, bool(blocked and error > wanted), sweeps)


def _pressing(g: Floats, bounds: tuple[Floats, Floats], shortfall: Floats) -> Bools:
    return ((g <= bounds[0]) & (shortfall < 0)) | ((g >= bounds[1]) & (shortfall > 0))


def _newton(
    kernel: Kernel, group: Group, shortfall: Floats, diagonal: Floats, free: Bools, damping: float
) -> tuple[Floats, int]:
    """Solve (curvature + ridge) x = shortfall on the free columns, to a tenth of the residual.

    A ridge of `damping` times each column's misfit keeps a step below about 1 / damping, even
    for a group of cells that no edge in use joins to the rest.
    """
    ridge = (damping * np.abs(shortfall) + 1e-6 / len(free)).astype(np.float32)
    inverse = (free / (diagonal + ridge)).astype(np.float32)
    residual = (shortfall * free).astype(np.float32)
    x, search = np.zeros_like(residual), residual * inverse
    energy = float(residual.astype(np.float64) @ search)
    goal = 0.1 * float(np.abs(residual).sum())
    for iteration in range(1, _MAX_ITERATIONS + 1):
        change = group.reduce(kernel.curvature(search))
        energy, remaining = _conjugate_step(x, residual, search, change, ridge, inverse, energy)
        if remaining <= goal:
            return x.astype(np.float64), iteration
    return x.astype(np.float64), _MAX_ITERATIONS


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _rescale(scaling: Floats, columns: Floats, b: float) -> None:
    limit = np.exp(_MAX_SCALING)
    for j in range(len(scaling)):
        scaling[j] = min(max(scaling[j] * b / (columns[j] + 1e-30 * b), 1 / limit), limit)


@njit(cache=True, nogil=True, fastmath=True)
def _conjugate_step(
    x: Floats,
    residual: Floats,
    search: Floats,
    change: Floats,
    ridge: Floats,
    inverse: Floats,
    energy: float,
) -> tuple[float, float]:
    """One preconditioned step, in place. Return the new energy and the residual's L1 norm."""
    bend = 0.0
    for j in range(len(x)):
        change[j] = (change[j] + ridge[j] * search[j]) * np.float32(inverse[j] > 0)
        bend += search[j] * change[j]
    if bend <= 0 or energy <= 0:
        return 0.0, 0.0
    length = np.float32(energy / bend)
    new_energy, remaining = 0.0, 0.0
    for j in range(len(x)):
        x[j] += length * search[j]
        residual[j] -= length * change[j]
        new_energy += residual[j] * inverse[j] * residual[j]
        remaining += abs(residual[j])
    memory = np.float32(new_energy / energy)
    for j in range(len(x)):
        search[j] = residual[j] * inverse[j] + memory * search[j]
    return new_energy, remaining
