import subprocess
import sys

import numpy as np
import ot
import pytest

from tpdate_dist.interface.errors import TpdateError
from tpdate_dist.metrics.scores import Cloud, score


def cloud(cells, seed):
    rng = np.random.default_rng(seed)
    positions = rng.random((cells, 2))
    features = rng.normal(size=(cells, 6)) + 3 * positions[:, :1]
    return Cloud(features.astype(np.float32), positions.astype(np.float32))


def dense_plan(x, y):
    costs = ot.dist(x.astype(float), y.astype(float))
    plan = ot.emd([], [], costs)
    return plan, np.sqrt((plan * costs).sum())


def test_scores_follow_the_papers_definitions():
    predicted, truth = cloud(240, 0), cloud(300, 1)
    (x, s), (y, h) = ((c.features, c.positions) for c in (predicted, truth))
    plan, spatial = dense_plan(s, h)
    assert score(predicted, truth, 7.0) == {
        "spatial_w2": pytest.approx(spatial, rel=1e-4),
        "expression_w2": pytest.approx(dense_plan(x, y)[1], rel=1e-4),
        "fused_w2": pytest.approx(dense_plan(np.c_[x, 7 * s], np.c_[y, 7 * h])[1], rel=1e-4),
        "sc_emse": pytest.approx((plan * ot.dist(x, y)).sum() / 6, rel=5e-3),
        "variance_ratio": pytest.approx(np.trace(np.cov(x.T, ddof=0)) / y.var(axis=0).sum()),
        "cells_scored": 300,
    }


def test_shrunken_features_show_in_the_variance_ratio():
    truth = cloud(100, 0)
    scores = score(Cloud(0.8 * truth.features, truth.positions), truth, 1, only=["variance_ratio"])
    assert scores == {"variance_ratio": pytest.approx(0.64), "cells_scored": 100}


def test_large_slices_are_scored_on_a_seeded_sample():
    predicted, truth = cloud(900, 0), cloud(800, 1)
    first, again, other = (score(predicted, truth, 1, max_cells=200, seed=s) for s in (0, 0, 1))
    assert first == again
    assert first["cells_scored"] == 200
    assert first["fused_w2"] != other["fused_w2"]
    assert first["fused_w2"] == pytest.approx(other["fused_w2"], rel=0.1)
    assert first["variance_ratio"] == other["variance_ratio"]
    assert score(truth, truth, 1, max_cells=200)["fused_w2"] == 0


def test_what_cannot_be_scored_is_refused():
    truth = cloud(10, 0)
    with pytest.raises(TpdateError, match="predicted slice has NaN"):
        score(Cloud(truth.features * np.nan, truth.positions), truth, 1)
    with pytest.raises(TpdateError, match="predicted slice has no cells"):
        score(cloud(0, 0), truth, 1)
    with pytest.raises(ValueError, match="fused"):
        score(truth, truth, 1, only=["fused"])


def test_only_a_transport_imports_pot_and_torch():
    program = (
        "import sys, numpy as np; from tpdate_dist.metrics.scores import Cloud, score;"
        "cells = Cloud(np.eye(3), np.eye(3)); score(cells, cells, 1.0, only=['variance_ratio']);"
        "sys.exit('torch' in sys.modules or 'ot' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
