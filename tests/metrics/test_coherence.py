import numpy as np
import pytest
from scipy.spatial.distance import cdist

from tpdate_dist.metrics.coherence import coherence, morans_i
from tpdate_dist.metrics.scores import Cloud


def waves(seed):
    rng = np.random.default_rng(seed)
    s = rng.random((1500, 2))
    return Cloud(np.sin(25 * s + rng.uniform(0, 7, 2)) + rng.normal(0, 0.5, s.shape), s)


def test_it_is_the_textbook_statistic():
    cloud = waves(0)
    weights = cdist(cloud.positions, cloud.positions).argsort(axis=1).argsort(axis=1)
    weights = (weights >= 1) & (weights <= 6)
    z = cloud.features - cloud.features.mean(axis=0)
    wanted = len(z) / weights.sum() * np.trace(z.T @ weights @ z) / np.square(z).sum()
    assert morans_i(cloud)[0] == pytest.approx(wanted, rel=1e-5)


def test_mixing_two_independent_patterns_halves_it():
    truth = waves(0)
    first, second = truth, Cloud(waves(1).features, waves(1).positions[:, ::-1])
    mixed = Cloud(
        np.vstack([first.features[:750], second.features[:750]]),
        np.vstack([first.positions[:750], second.positions[:750]]),
    )
    assert coherence(morans_i(second), morans_i(truth)) == pytest.approx(1, abs=0.1)
    assert coherence(morans_i(mixed), morans_i(truth)) == pytest.approx(0.5, abs=0.1)


def test_it_is_undefined_where_the_truth_has_no_pattern():
    cloud = waves(0)
    shuffled = Cloud(cloud.features[::-1], cloud.positions)
    assert np.isnan(coherence(morans_i(cloud), morans_i(shuffled)))
