"""Entropic transport on fixed edges, by Sinkhorn sweeps and Newton steps.

This is step 2 of the paper's Frank-Wolfe round, its "OT subproblem", whose τ is called ε here.

A sweep evens out the mass of neighbouring columns. An imbalance between distant regions or cell
types would take thousands of sweeps, so a damped Newton step follows every few. Each iteration of
that step costs what a sweep does: one pass over the edges, and one sum over the shards.
"""

import numpy as np

from tpdate_dist.coupling.parallel import ProcessGroup
from tpdate_dist.coupling.sinkhorn.gibbs import Kernel
from tpdate_dist.coupling.sinkhorn.newton import newton_direction
from tpdate_dist.numerics import compiled
from tpdate_dist.numerics.arrays import Bools, Floats, Ints

# The sweeps before each Newton step. Further ones gain little once the local errors are gone.
_SWEEPS = 3
# The kernel leaves out negligible entries, so it is valid only for scalings from e⁻⁴ to e⁴.
_MAX_SCALING = 4.0
# If columns at their bounds have this share of the marginal error, further steps cannot help.
_BLOCKED = 0.7
# Levenberg-Marquardt damping at first, and its limits. A step moves g by about ε / damping at most.
_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 0.3, 0.01, 1.0
# The shares of a Newton step that are tried in turn. There are few, since each rebuilds the kernel.
_BACKTRACKING = 1.0, 0.3, 0.0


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
    """Minimise ⟨c, Π⟩ + ε Σ Π_ij log Π_ij over plans on the edges, with marginals a and b = 1 / m.

    The solution is Π = diag(a) K for the column potentials g that maximise the semi-dual

        D(g) = Σ_i a_i softmin_j(c_ij − g_j) + Σ_j b_j g_j,

    where softmin_j(z_j) = −ε log Σ_j exp(−z_j / ε). The gradient of D is b less the column sums
    of Π. On return, `kernel` holds K for the last g.

    Parameters
    ----------
    kernel
        The costs c and the masses a of this shard's rows.
    group
        The shards, which all make this call together.
    g : array of shape (m,)
        The potentials to start from.
    bounds : two arrays of shape (m,)
        The least and the greatest g. Without them, edges that admit no plan would send g to
        infinity.
    epsilon
        ε, in the units of the costs.
    wanted
        The L1 error of the column sums at which to stop.
    max_steps
        The most Newton steps.
    aggregates : array of shape (m,)
        A group number for each column, which similar cells share. See `newton_direction`.

    Returns
    -------
    g, the L1 error of the column sums, and whether the bounds keep that error above `wanted`.
    """
    b = 1 / len(g)

    def evaluate(at: Floats) -> tuple[Floats, float]:
        """Set the kernel for these potentials, and return the column sums and D."""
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

        # Sinkhorn sweeps: scale the columns to their mass, and the rows back to theirs.
        scaling = np.ones(len(g))
        for sweep in range(_SWEEPS):
            columns = group.all_reduce(kernel.sweep(scaling)) if sweep else columns
            _rescale(scaling, columns, b)
        swept = np.clip(g + epsilon * np.log(scaling), *bounds)

        # A Newton step, shortened until it raises D or lowers the error.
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
    """Which columns would have to pass a bound to get the right mass."""
    return ((g <= bounds[0]) & (shortfall < 0)) | ((g >= bounds[1]) & (shortfall > 0))


@compiled.kernel(fastmath=True)
def _rescale(scaling: Floats, columns: Floats, b: float) -> None:
    limit = np.exp(_MAX_SCALING)
    for j in range(len(scaling)):
        scaling[j] = min(max(scaling[j] * b / (columns[j] + 1e-30 * b), 1 / limit), limit)
