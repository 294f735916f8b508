from itertools import pairwise

import numpy as np
import ot
import pytest
from anndata import read_h5ad
from scipy.stats.qmc import PoissonDisk

from benchmarks.lineage import related
from tpdate_dist.growth.division import count_descendants
from tpdate_dist.growth.rates import estimate_growth

POSITIONS = slice(1, 4)


def dividing(seed, jitter):
    """Packed nuclei a unit apart, of which 30% divide, in a swirl, with an inherited reporter."""
    rng = np.random.default_rng(seed)
    start = 8 * PoissonDisk(3, radius=1 / 8, rng=rng).fill_space()
    mothers = np.flatnonzero(rng.random(len(start)) < 0.3)
    parents = np.r_[np.arange(len(start)), mothers]
    split = rng.normal(size=(len(mothers), 3))
    split *= 0.25 / np.linalg.norm(split, axis=1, keepdims=True)
    end = (start + jitter * np.sin(start[:, [1, 2, 0]] / 1.5))[parents]
    end[mothers] += split
    end[len(start) :] -= split
    end += rng.normal(0, jitter / 2, end.shape)
    reporter = rng.normal(size=len(start))
    inherited = reporter[parents] + rng.normal(0, jitter, len(end))
    return np.c_[reporter, start], np.c_[inherited, end], parents


def test_descendants_are_counted_and_survivors_found():
    source, target, parents = dividing(0, jitter=0.02)
    counts = count_descendants(source, target, POSITIONS)
    assert np.mean(np.abs(counts - np.bincount(parents)) < 0.1) > 0.95

    alive = np.arange(len(source)) % 5 > 0
    counts = count_descendants(source, source[alive], POSITIONS)
    np.testing.assert_allclose(counts, alive, atol=0.01)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("noise", "least_gain"), [(0, 0.1), (10, -0.02)])
def test_growth_helps_the_lineage_or_at_least_does_no_harm(seed, noise, least_gain):
    source, target, parents = dividing(seed, jitter=0.3)
    for states in (source, target):
        states[:, 0] += np.random.default_rng(len(states)).normal(0, noise, len(states))
    cost = ot.dist(source[:, POSITIONS], target[:, POSITIONS])

    def true_share(rates):
        return ot.emd(rates / rates.sum(), [], cost)[parents, np.arange(len(target))].sum()

    rates = estimate_growth(source, target, np.ones(4), POSITIONS)
    assert true_share(rates) > true_share(np.ones(len(source))) + least_gain


@pytest.mark.parametrize(("n", "m"), [(100, 100), (1000, 300), (300, 1000)])
def test_separate_samples_have_no_descendants(n, m):
    rng = np.random.default_rng(0)
    assert count_descendants(rng.random((n, 4)), rng.random((m, 4)), POSITIONS) is None


def test_spots_that_recur_are_not_the_same_cells():
    spots = np.c_[np.zeros(400), np.mgrid[:20, :20].reshape(2, -1).T]
    assert count_descendants(spots, spots, slice(1, 3)) is None


def test_the_lineage_of_a_tracked_embryo(quick_fit, shared_data):
    embryo = read_h5ad(shared_data / "worm" / "embryo.h5ad")
    model = quick_fit(embryo, growth=True, features="X", spatial_key="spatial3d", steps=1)
    plans = [model.coupling(*times).toarray() for times in pairwise(model.times)]
    shares = [plan[truth].sum() for plan, truth in zip(plans, related(embryo), strict=True)]
    assert np.mean(shares) > 0.55
