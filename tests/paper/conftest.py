from functools import partial

import numpy as np
import pytest

import tpdate_dist as tpd

QUICK = {
    "features": "X",
    "engine": "local",
    "workers": 1,
    "steps": 10,
    "batch_size": 32,
    "tracking_uri": "none",
    "quiet": True,
}


@pytest.fixture(scope="session")
def quick():
    return QUICK


@pytest.fixture(scope="session")
def quick_fit():
    return partial(tpd.fit, **QUICK)


@pytest.fixture(scope="session")
def turning():
    """Rotation with six features: a marker of each type, and three spatial signals."""
    return tpd.simulate("rotation", cells=30)[:, [0, 12, 24, 36, 37, 38]].copy()


@pytest.fixture(scope="session")
def objective():
    """Q(Γ) summed over all pairs of a plan's entries, straight from a Lagrangian's action."""

    def total(lagrangian, source, target, plan):
        entries = plan.tocoo()
        first, second = np.indices((entries.nnz, entries.nnz)).reshape(2, -1)
        x0, x1 = source[entries.row].astype(float), target[entries.col].astype(float)
        actions = lagrangian.action(x0[first], x1[first], x0[second], x1[second])
        return actions @ (entries.data[first] * entries.data[second])

    return total
