"""Sinkhorn's iteration for small problems, such as between a few hundred groups of cells.

POT's plain Sinkhorn loses the mass of a far-off group to underflow, and its stabilised one is 3 to
6 times slower than this. Importing POT, which imports torch, takes longer than aligning two slices.
Plans between whole slices need shards and Newton steps, and are solved in `coupling/sinkhorn/`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from tpdate_dist.numerics.arrays import Floats

# Keeps every kernel entry a normal number, so that no row or column sums to 0.
LOWEST_EXPONENT = -200.0
SWEEPS_BETWEEN_CHECKS = 10


@dataclass(frozen=True, eq=False)
class SoftPlan:
    """γ_ij = a_i b_j exp((f_i + g_j − C_ij) / ε), with its potentials."""

    plan: Floats
    f: Floats
    g: Floats


def sinkhorn(
    cost: Floats,
    a: Floats,
    b: Floats,
    epsilon: float,
    *,
    rho: float = np.inf,
    start: Floats | None = None,
    sweeps: int = 500,
    tolerance: float = 1e-4,
) -> SoftPlan:
    """Minimise ⟨C, γ⟩ + ε KL(γ | a ⊗ b) + ρ KL(γ1 | a) over plans with column sums b.

    Parameters
    ----------
    cost : array of shape (n, m)
        C.
    a, b : arrays of shape (n,) and (m,)
        Positive masses, each with a sum of 1.
    epsilon, rho
        ε and ρ, in the units of C. An infinite ρ holds the row sums to a.
    start : array of shape (m,), optional
        The g of a similar problem.
    sweeps, tolerance
        As for `scalings`.
    """
    # The potentials take up each row's and column's largest exponent, so that none underflows.
    g = np.zeros(len(b)) if start is None else start
    exponent = (g - cost) / epsilon
    row_peak = exponent.max(axis=1)
    exponent -= row_peak[:, None]
    column_peak = exponent.max(axis=0)
    exponent -= column_peak
    kernel = np.exp(np.maximum(exponent, LOWEST_EXPONENT, out=exponent), out=exponent)
    f, g = -epsilon * row_peak, g - epsilon * column_peak

    power = 1 / (1 + epsilon / rho)
    wanted = a * np.exp(np.maximum((f.min() - f) / (rho + epsilon), LOWEST_EXPONENT))

    def row_scaling(reach: Floats) -> Floats:
        u = wanted / reach**power
        # The total mass is known to be 1, and the sweeps alone would be slow to find it.
        return u / (u @ reach)

    u, v = scalings(kernel, b, row_scaling, b, sweeps, tolerance)
    kernel *= u[:, None]
    kernel *= v
    return SoftPlan(kernel, f + epsilon * np.log(u / a), g + epsilon * np.log(v / b))


def scalings(
    kernel: Floats | csr_array,
    b: Floats,
    row_scaling: Callable[[Floats], Floats],
    v: Floats,
    sweeps: int,
    tolerance: float = 0,
) -> tuple[Floats, Floats]:
    """u (n,) and v (m,) such that the plan diag(u) K diag(v) has the column sums b (m,).

    A sweep sets u = row_scaling(K v), and then v = b / Kᵀu, starting from the given v. So
    `row_scaling` says what is asked of the rows: a / K v gives them the sums a. The loop ends
    when a sweep moves less mass than `tolerance`, or after `sweeps`.
    """
    u: Floats = np.zeros(kernel.shape[0])
    for sweep in range(1, sweeps + 1):
        reach = kernel @ v
        previous, u = u, row_scaling(reach)
        v = b / (u @ kernel)
        if sweep % SWEEPS_BETWEEN_CHECKS == 0 and np.abs(u - previous) @ reach < tolerance:
            break
    return u, v
