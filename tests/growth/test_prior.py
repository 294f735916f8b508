"""A prior for growth, where the slices hold the same cells."""

import numpy as np

from tpdate_dist.growth.division import count_descendants


def test_a_prior_says_which_of_two_neighbours_has_divided():
    rng = np.random.default_rng(0)
    cells = np.indices((12, 12)).reshape(2, -1).T + rng.uniform(-0.25, 0.25, (144, 2))
    truth = 1 + (rng.random(144) < 0.25)
    angles = rng.uniform(0, 2 * np.pi, (truth == 2).sum())
    daughters = cells[truth == 2] + 0.5 * np.column_stack([np.cos(angles), np.sin(angles)])
    later = np.vstack([cells, daughters]) + rng.normal(0, 0.1, (truth.sum(), 2))
    ends = [np.pad(own, ((0, 0), (0, 1))) for own in (cells, later)]
    plain, even, told = (
        count_descendants(*ends, slice(0, 2), prior)
        for prior in (None, np.ones(144), truth / truth.mean())
    )
    np.testing.assert_allclose(even, plain)
    # The prior only weighs the odds, so a daughter that lies nearer to another cell stays wrong.
    assert np.abs(told - truth).mean() < 0.75 * np.abs(plain - truth).mean()
