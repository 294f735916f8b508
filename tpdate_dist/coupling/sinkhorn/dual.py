"""Sinkhorn-Newton: entropic transport on fixed edges, with the rows spread over shards.

The semi-dual D(g) = Σ_i a_i softmin_j(c_ij − g_j) + Σ_j b_j g_j is maximised within a box.
Sinkhorn sweeps remove the local errors. An imbalance between distant regions or cell types
would take them thousands of sweeps, so a damped Newton step follows every few. Its conjugate
gradient iterations cost what a sweep does: one pass over the edges and one all-reduce.
"""

import numpy as np

from tpdate_dist.coupling.parallel import ProcessGroup
from tpdate_dist.coupling.sinkhorn.gibbs import Kernel
from tpdate_dist.coupling.sinkhorn.newton import newton_direction
from tpdate_dist.numerics import compiled
from tpdate_dist.numerics.arrays import Bools, Floats, Ints

_SWEEPS = 3  # Before each Newton step. Further ones gain little once the local errors are gone.
_MAX_SCALING = 4.0  # The kernel omits negligible entries, so it holds only for scalings in e^±4.
_BLOCKED = 0.7  # Columns at their bounds with this share of the error: more steps cannot help.
# Levenberg-Marquardt damping: the first, and its limits, which allow steps of 100 ε and of ε.
_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 0.3, 0.01, 1.0
_BACKTRACKING = 1.0, 0.3, 0.0  # Few, as each trial rebuilds the kernel. The last keeps the sweeps.


def sinkhorn(
    kernel: Kernel,
    group: ProcessGroup,
    g: Floats,
    bounds: tuple[Floats, Floats],
    epsilon: float,
    wanted: float,
    max_steps: int,
    aggregates: Ints,
) -> tuple[Floats, float, bool]:
    """Move g until the L1 error of the column sums is below `wanted`, and leave the kernel there.

    Edges that admit no plan would send potentials to infinity; the bounds stop them. Returns g,
    the error, and whether the bounds are its cause. `aggregates` gives like columns one number.
    """
    b = 1 / len(g)

    def evaluate(at: Floats) -> tuple[Floats, float]:
        sums = group.all_reduce(kernel.rebuild(at, epsilon))
        return sums[:-1], float(sums[-1] + at.mean())

    columns, dual = evaluate(g)
    damping = _DAMPING
    for step in range(max_steps + 1):
        misfit = np.abs(b - columns)
        error = float(misfit.sum())
        blocked = misfit @ _at_bounds(g, bounds, b - columns) > _BLOCKED * error
        if error <= wanted or blocked or step == max_steps:
            break

        scaling = np.ones(len(g))
        for sweep in range(_SWEEPS):
            columns = group.all_reduce(kernel.sweep(scaling)) if sweep else columns
            _rescale(scaling, columns, b)
        swept = np.clip(g + epsilon * np.log(scaling), *bounds)
        columns, diagonal = group.all_reduce(kernel.absorb(np.exp((swept - g) / epsilon)))
        free = ~_at_bounds(swept, bounds, b - columns)
        direction = newton_direction(
            kernel, group, b - columns, diagonal, free, damping, aggregates
        )

        for length in _BACKTRACKING:
            g = np.clip(swept + (epsilon * length) * direction, *bounds)
            columns, reached = evaluate(g)
            if reached >= dual or np.abs(b - columns).sum() < error:
                break
        dual = reached
        damping = min(max(damping * (0.5 if length == 1 else 4), _LEAST_DAMPING), _MOST_DAMPING)
    return g, error, bool(blocked and error > wanted)


def _at_bounds(g: Floats, bounds: tuple[Floats, Floats], shortfall: Floats) -> Bools:
    return ((g <= bounds[0]) & (shortfall < 0)) | ((g >= bounds[1]) & (shortfall > 0))


@compiled.kernel(fastmath=True)
def _rescale(scaling: Floats, columns: Floats, b: float) -> None:
    limit = np.exp(_MAX_SCALING)
    for j in range(len(scaling)):
        scaling[j] = min(max(scaling[j] * b / (columns[j] + 1e-30 * b), 1 / limit), limit)
