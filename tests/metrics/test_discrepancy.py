import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import ttest_1samp

from tpdate_dist.metrics.discrepancy import WIDTHS, TrueSlice
from tpdate_dist.metrics.interval import mean_interval
from tpdate_dist.metrics.scores import Cloud


def layers(seed, dim=2, grid=False, shift=0.0):
    """Three noisy types in stripes."""
    rng = np.random.default_rng(seed)
    s = np.mgrid[:30, :30].reshape(2, -1).T / 30 if grid else rng.random((900, dim))
    types = ((s[:, 0] + shift) * 3).astype(int) % 3
    return Cloud(3 * np.eye(10)[types] + rng.normal(size=(900, 10)), s)


def score(predicted, truth):
    return TrueSlice(truth).discrepancy(predicted).interval().mean


def brute_force(predicted, truth):
    spread, radius = (v.var(axis=0).sum() for v in (truth.features, truth.positions))

    def mean_kernel(a, b, width):
        alike = np.exp(-cdist(a.features, b.features, "sqeuclidean") / spread)
        apart = cdist(a.positions, b.positions, "sqeuclidean")
        if a is b is truth:
            near = np.argsort(apart, axis=1)[:, 1:7]
            np.fill_diagonal(alike, np.take_along_axis(alike, near, axis=1).mean(axis=1))
        return np.mean(alike * np.exp(-apart / (2 * width**2 * radius)))

    return np.mean([
        (mean_kernel(predicted, predicted, w) - 2 * mean_kernel(predicted, truth, w))
        / mean_kernel(truth, truth, w) + 1
        for w in WIDTHS
    ])  # fmt: skip


@pytest.mark.parametrize("dim", [2, 3])
def test_it_is_the_sum_over_all_pairs(dim):
    predicted, truth = layers(1, dim, shift=0.1), layers(0, dim)
    assert score(predicted, truth) == pytest.approx(brute_force(predicted, truth), rel=0.06)


@pytest.mark.parametrize("grid", [False, True])
def test_shrinking_duplicating_and_shuffling_each_make_it_worse(grid):
    truth, fair = layers(0, grid=grid), layers(1, grid=grid)
    x, s, rng = fair.features, fair.positions, np.random.default_rng(2)
    types = np.eye(3)[(s[:, 0] * 3).astype(int)]
    means, twice = types @ np.linalg.lstsq(types, x)[0], np.repeat(rng.permutation(900)[:450], 2)
    spoilt = [
        Cloud(means + 0.7 * (x - means), s),
        Cloud(0.7 * x + 0.3 * x.mean(axis=0), s),
        Cloud(x[twice], s[twice]),
        Cloud(x, rng.permutation(s)),
    ]
    true = TrueSlice(truth)
    for cloud in spoilt:
        loss = true.discrepancy(cloud).minus(true.discrepancy(fair))
        assert loss.mean > loss.margin


def test_a_second_sample_on_one_grid_differs_by_its_own_noise_alone():
    """The truth's noise is as large, so leaving it in would double the score."""
    truth = layers(0, grid=True)
    for seed in range(1, 4):
        fair = layers(seed, grid=True)
        assert score(fair, truth) == pytest.approx(brute_force(fair, truth), rel=0.1)
        assert 0 < score(fair, truth) < score(layers(seed, grid=True, shift=0.1), truth) / 2


def test_a_few_hundred_cells_in_3d_are_told_apart():
    def few(seed, shift):
        cloud = layers(seed, 3, shift=shift)
        return Cloud(cloud.features[:200], cloud.positions[:200])

    truth = few(0, 0)
    assert 0 < score(few(1, 0), truth) < score(few(1, 0.3), truth)


def test_units_and_a_stray_cell_do_not_matter():
    truth, predicted = layers(0), layers(1, shift=0.1)
    moved = [Cloud(7 * c.features, 1000 * c.positions + 5e4) for c in (predicted, truth)]
    assert score(*moved) == pytest.approx(score(predicted, truth), rel=1e-3)
    moved[1].positions[0] += 3e4
    assert score(*moved) == pytest.approx(score(predicted, truth), rel=0.1)


def test_the_interval_of_a_mean_is_students():
    values = np.random.default_rng(0).normal(1, 1, 6)
    mean, margin = mean_interval(values)
    wanted = ttest_1samp(values, 0).confidence_interval()
    assert (mean - margin, mean + margin) == pytest.approx(tuple(wanted))
    assert np.isnan(mean_interval(values[:1]).margin)
