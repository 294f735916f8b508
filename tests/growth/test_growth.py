import numpy as np
import ot
import pytest

from tpdate_dist.datasets.simulate import tissue
from tpdate_dist.growth.rates import estimate_growth

POSITIONS = slice(-2, None)


def ends(adata):
    """The first and last states, their types, and weights that balance position with features."""
    states = np.hstack([adata.X, adata.obsm["spatial"]]).astype(np.float32)
    types = adata.obs["cell_type"].cat.codes.to_numpy()
    first, last = (adata.obs["time"].to_numpy() == time for time in (0, 1))
    variance = states[first].var(axis=0)
    weights = np.r_[np.ones(50), np.full(2, variance[:50].sum() / variance[50:].sum())]
    return states[first], states[last], types[first], types[last], weights


def test_a_type_that_triples_grows_instead_of_drawing_on_others():
    source, target, before, after, weights = ends(tissue(1500, 0, change=0, growth=3))
    cost = ot.dist(source * np.sqrt(weights), target * np.sqrt(weights))

    def changing_type(rates):
        plan = ot.emd(rates / rates.sum(), [], cost, numItermax=10**7)
        return plan[before[:, None] != after].sum()

    rates = estimate_growth(source, target, weights, POSITIONS)

    assert rates.mean() == pytest.approx(1)
    absolute = rates * len(target) / len(source)
    assert absolute[before == 0].mean() == pytest.approx(3, rel=0.2)
    assert absolute[before != 0].mean() == pytest.approx(1, rel=0.05)
    assert changing_type(rates) < 0.05
    assert changing_type(np.ones(len(source))) > 0.1


def test_drift_shift_and_stretch_are_not_growth():
    source, target, *_, weights = ends(tissue(3000, 1, change=0))
    target = target * np.r_[np.ones(50), 1.6, 1.1] + 2
    assert estimate_growth(source, target, weights, POSITIONS).std() < 0.12


def test_sampling_noise_is_not_growth():
    samples = (ends(tissue(150, seed, change=0)) for seed in range(5))
    spreads = [estimate_growth(s, t, weights, POSITIONS).std() for s, t, *_, weights in samples]
    assert np.mean(spreads) < 0.2  # The bare ratio of densities has 0.5.


def test_the_weight_of_position_in_the_plan_does_not_matter():
    source, target, *_, weights = ends(tissue(500, 0, change=0, growth=3))
    rates = estimate_growth(source, target, weights, POSITIONS)
    weights[POSITIONS] *= 30
    assert rates.std() > 0.2
    np.testing.assert_array_equal(estimate_growth(source, target, weights, POSITIONS), rates)


def test_rates_are_free_of_units():
    source, target, *_, weights = ends(tissue(500, 2, growth=2))
    units = np.r_[np.full(50, 2.0**-10), np.full(2, 2.0**12)]
    np.testing.assert_allclose(
        estimate_growth(source * units, target * units, 9 * weights / units**2, POSITIONS),
        estimate_growth(source, target, weights, POSITIONS),
        rtol=1e-4,
    )


def test_a_type_that_vanishes_keeps_a_little_mass():
    types = np.arange(300) % 3
    source, target = np.eye(5)[types], np.eye(5)[np.arange(400) % 2]
    rates = estimate_growth(source, target, np.ones(5), POSITIONS)
    assert 0 < rates[types == 2].max() < 0.05
    np.testing.assert_allclose(rates[types < 2], 1.5, rtol=0.05)


@pytest.mark.parametrize("source", [np.arange(10.0).reshape(5, 2), np.ones((200, 2))])
def test_without_evidence_nothing_grows(source):
    target = np.random.default_rng(0).random((960, 2))
    np.testing.assert_array_equal(estimate_growth(source, target, np.ones(2), POSITIONS), 1)
