"""Entropic optimal transport between a few hundred groups of cells.

POT's plain Sinkhorn loses the mass of a far-off group to underflow, and its stabilised one is 3 to
6 times slower than this. Importing POT, which imports torch, outlasts aligning two slices.
"""

from dataclasses import dataclass

import numpy as np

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

    An infinite ρ holds the row sums to a. `start` is the g of a similar problem. The loop ends
    when a sweep moves less than `tolerance` of the mass, or after `sweeps`.
    """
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
    u, v = a, b
    for sweep in range(1, sweeps + 1):
        reach = kernel @ v
        previous, u = u, wanted / reach**power
        # The total is known, and converges slowest of all when it is left to the sweeps.
        u /= u @ reach
        v = b / (u @ kernel)
        if sweep % SWEEPS_BETWEEN_CHECKS == 0 and np.abs(u - previous) @ reach < tolerance:
            break
    kernel *= u[:, None]
    kernel *= v
    return SoftPlan(kernel, f + epsilon * np.log(u / a), g + epsilon * np.log(v / b))
