import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.sections import bent, part, posed, section
from tpdate_dist.alignment.overlap import shared_cells
from tpdate_dist.alignment.pair import Method
from tpdate_dist.alignment.planes import depth_axis
from tpdate_dist.alignment.series import align_slices


@pytest.mark.parametrize(("deform", "axis"), [("none", 2), ("scale", 0), ("warp", 1)])
def test_sections_with_depths_are_aligned_as_without(deform, axis):
    features, flat = map(list, zip(section(0), section(1), strict=True))
    flat[1] = 1.2 * posed(bent(flat[1]), 40)
    depths = [k / 4 + np.linspace(0, 0.01, len(own)) for k, own in enumerate(flat)]
    deep = [np.insert(own, axis, z, axis=1) for own, z in zip(flat, depths, strict=True)]
    method = Method("rigid", deform=deform)
    plain, found = (align_slices(features, own, method).transforms[1] for own in (flat, deep))
    assert found.warps or deform != "warp"
    moved = found.apply(deep[1])
    assert_allclose(moved, np.insert(plain.apply(flat[1]), axis, depths[1], axis=1), atol=1e-6)
    assert_allclose(found.invert(moved), deep[1], atol=1e-9)
    assert found.scale == pytest.approx(plain.scale)
    assert_allclose(found.turn @ found.turn.T, np.eye(3), atol=1e-9)


def test_the_halves_of_a_section_keep_their_depths():
    (features, positions), members = section(0), np.arange(len(section(0)[0])) % 2
    deep = np.column_stack([positions, members / 4])
    halves = ([own[members == k] for k in (0, 1)] for own in (features, deep))
    transform = align_slices(*halves, Method("rigid")).transforms[1]
    assert_array_equal(transform.apply(deep)[:, 2], deep[:, 2])


def test_the_depth_between_sections_is_no_gap():
    own, other = section(0)[1], part(section(1), lambda x, y: x < 0.7)[1]
    deep = np.insert(own, 2, 0, axis=1), np.insert(other, 2, 0.5, axis=1)
    assert_array_equal(shared_cells(*deep), shared_cells(own, other))


def test_a_volume_has_no_depth_axis():
    cube = np.random.default_rng(0).random((100, 3))
    assert depth_axis([cube * [1, 1, 0], cube * [1, 1, 0.2]]) is None
    assert depth_axis([cube[:, :2] * [1, 0]]) is None
