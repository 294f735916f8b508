import numpy as np
import pytest

from tpdate_dist.coupling.problem import Problem
from tpdate_dist.datasets.simulate import simulate
from tpdate_dist.lagrangians import Fusion, Kinetic, Separated


@pytest.fixture(scope="session")
def fused():
    """Makes the paper's problem from states whose last `dims` columns are positions."""

    def make(source, target, eta, lam, dims=2, mass=None):
        split = source.shape[1] - dims
        features, positions = slice(0, split), slice(split, split + dims)
        lagrangian = Separated([(features, Kinetic(1.0)), (positions, Fusion(eta, lam))])
        states = source.astype(np.float32), target.astype(np.float32)
        return Problem(*states, lagrangian, mass, features)

    return make


@pytest.fixture(scope="session")
def ends():
    """The first and last slice of the simulated tissue at 3,000 cells."""
    adata = simulate("tissue", cells=3000)
    states = np.hstack([adata.X, adata.obsm["spatial"]]).astype(np.float32)
    time = adata.obs["time"].to_numpy(float)
    return states[time == 0], states[time == 1]


@pytest.fixture(scope="session")
def four_index():
    """A[i, j, k, l] straight from the Lagrangian's action."""

    def make(problem):
        n, m = problem.shape
        i, j, k, el = np.indices((n, m, n, m)).reshape(4, -1)
        x, y = problem.source.astype(float), problem.target.astype(float)
        return problem.lagrangian.action(x[i], y[j], x[k], y[el]).reshape(n, m, n, m)

    return make
