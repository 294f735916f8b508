import numpy as np
import pytest
from scipy.spatial import KDTree

from tpdate_dist.synthesis.repeats import without_repeats
from tpdate_dist.synthesis.turns import copies, thresholds


def mixed(rng, cells, shares):
    types = rng.choice(len(shares), cells, p=shares)
    x = 4 * np.eye(len(shares))[types] + rng.normal(0, 0.5, (cells, len(shares)))
    return types, x / np.sqrt(x.var(axis=0).sum())


def drawn(limits, later, u):
    return copies(np.where(later, u, 1 - u), limits, later.astype(int))


def test_each_side_gives_its_number_and_each_place_keeps_its_mix_at_every_time():
    rng, later = np.random.default_rng(0), np.arange(4000) % 2 == 1
    (types, x), s = mixed(rng, 4000, [0.5, 0.5]), rng.random((4000, 2))
    limits, before = thresholds(x, s, later), (~later).astype(int)
    boxes = np.ravel_multi_index([*(s * 5).astype(int).T, types], (5, 5, 2))
    for u in (0.3, 0.5, 0.8):
        found, expected = drawn(limits, later, u), np.where(later, u, 1 - u)
        assert np.bincount(later, found) == pytest.approx([2000 * (1 - u), 2000 * u])
        binomial = np.bincount(boxes, expected * (1 - expected)).mean()
        assert np.mean(np.bincount(boxes, found - expected) ** 2) < binomial / 3
        assert (np.where(later, found - before, before - found) >= 0).all(), "none comes back"
        before = found


@pytest.mark.parametrize("u", [0.15, 0.35, 0.85])
def test_a_rare_type_of_one_slice_keeps_its_share(u):
    rng, later = np.random.default_rng(1), np.arange(6000) % 2 == 1
    (types, x), s = mixed(rng, 6000, [0.48, 0.48, 0.04]), rng.random((6000, 2))
    later[types == 2] = True
    assert drawn(thresholds(x, s, later), later, u)[types == 2].mean() == pytest.approx(u, abs=0.05)


def test_a_cell_and_its_twin_in_the_other_slice_are_seldom_both_drawn():
    rng, later = np.random.default_rng(2), np.repeat([False, True], 500)
    x, s = (np.tile(v, (2, 1)) for v in (rng.normal(0, 8**-0.5, (500, 8)), rng.random((500, 2))))
    assert len(KDTree(s[drawn(thresholds(x, s, later), later, 0.5) > 0]).query_pairs(1e-9)) <= 5


def test_growth_gives_whole_copies_and_tiny_slices_work():
    expected, later = np.array([2.5, 0.5, 1.0, 0.0]), np.array([False, False, False, True])
    found = copies(
        expected, thresholds(np.zeros((4, 1)), np.zeros((4, 2)), later), np.zeros(4, int)
    )
    assert found.sum() == 4
    assert (np.abs(found - expected) < 1).all()


def test_the_nearest_unused_cell_of_its_group_stands_in_for_a_copy():
    points, groups = np.array([[0.0], [0.1], [0.2], [5], [9]]), np.array([0, 1, 0, 0, 1])
    rows, allowed = np.array([0, 0, 4, 4, 4, 4]), np.array([1, 1, 1, 1, 2])
    assert sorted(without_repeats(rows, allowed, points, groups)) == [0, 1, 2, 4, 4, 4]
