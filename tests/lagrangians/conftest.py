import numpy as np
import pytest


@pytest.fixture
def ends():
    """Random endpoints x0, x1, y0, y1."""
    return lambda count, dim, seed=0: np.random.default_rng(seed).normal(size=(4, count, dim))


@pytest.fixture
def degenerate():
    """Endpoints with r₀ = 0, r₁ = 0, both 0, α = 0, α = π, α nearly π, and no motion."""

    def build(dim):
        q, other = np.random.default_rng(dim).normal(size=(2, dim))
        q0 = np.array([0 * q, q, 0 * q, q, q, q, q])
        q1 = np.array([q, 0 * q, 0 * q, 2 * q, -q, -2 * q + 1e-10 * other, q])
        return np.array([q0 / 2 + 1, q1 / 2 + 1, 1 - q0 / 2, 1 - q1 / 2])

    return build


@pytest.fixture
def integrate():
    """∫ density(pair) dt along a Lagrangian's travelling pairs, by Gauss quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(400)

    def integral(lagrangian, ends, density):
        count = ends.shape[1]
        pair = lagrangian.travel(*ends.repeat(len(nodes), axis=1), np.tile((nodes + 1) / 2, count))
        return density(pair).reshape(count, -1) @ weights / 2

    return integral
