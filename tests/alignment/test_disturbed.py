"""Sections that are cropped, scaled, bent, turned over or damaged, against their true places."""

import anndata
import numpy as np
import pytest

from tests.sections import bent, error, part, posed, section
from tpdate_dist.alignment.pair import Method, NothingShared
from tpdate_dist.alignment.series import align_slices
from tpdate_dist.datasets.simulate import simulate
from tpdate_dist.interface.errors import spelled

FIRST, SECOND, THIRD = (section(seed) for seed in range(3))
LEFT, RIGHT = part(FIRST, lambda x, y: x < 0.7), part(SECOND, lambda x, y: x > 0.3)
MIRROR = np.array([-1, 1])


def aligned(first, second, moved, method):
    found = align_slices([first[0], second[0]], [first[1], moved], method)
    return error(found.transforms[1].apply(moved), second[1]), found


def kinds(found):
    return [(k, doubt.kind) for k, doubt in found.doubts]


@pytest.mark.parametrize(
    ("slices", "move", "method"),
    [
        ((LEFT, RIGHT), lambda s: posed(s, 130), Method("rigid", True)),
        ((LEFT, RIGHT), lambda s: posed(s * MIRROR, 20), Method("mirror", True)),
        ((LEFT, RIGHT), lambda s: posed(s, 15) - [3, -2], Method("keep", True)),
        ((LEFT, RIGHT), lambda s: 300 * posed(bent(s), 70), Method("rigid", True, "warp")),
        (
            (FIRST, part(SECOND, lambda x, y: x + y < 1)),
            lambda s: posed(s, 9),
            Method("rigid", True),
        ),
        ((FIRST, SECOND), lambda s: 0.6 * posed(s, -100), Method("rigid", deform="scale")),
        ((FIRST, SECOND), lambda s: posed(bent(s), 45), Method("rigid", deform="warp")),
    ],
)
def test_a_disturbed_section_is_put_back(slices, move, method):
    off, found = aligned(*slices, move(slices[1][1]), method)
    assert off < (0.025 if method.deform == "warp" else 0.02)
    assert found.doubts == []
    assert found.links[0].quality > 0.9 * found.links[0].ceiling > 0.7


def test_nothing_is_invented_for_undisturbed_sections():
    rigid, warp = (
        aligned(FIRST, SECOND, SECOND[1], Method("rigid", deform=deform))[1].transforms[1]
        for deform in ("none", "warp")
    )
    np.testing.assert_array_equal(warp.apply(SECOND[1]), rigid.apply(SECOND[1]))
    assert aligned(LEFT, RIGHT, RIGHT[1], Method("keep", True))[0] == 0


@pytest.mark.parametrize("mode", ["none", "keep", "rigid"])
def test_a_crop_is_noticed_but_growth_is_not_taken_for_one(mode):
    found = aligned(LEFT, RIGHT, RIGHT[1], Method(mode))[1]
    assert kinds(found) == [(1, "partial")]
    assert "--overlap partial" in spelled(found.doubts[0][1].text)
    grown = aligned(FIRST, SECOND, 1.5 * SECOND[1], Method(mode))[1]
    assert grown.doubts == []
    assert grown.links[0].size == pytest.approx(1.5, rel=0.05)


def test_sections_that_share_nothing_are_refused():
    apart = part(FIRST, lambda x, y: x < 0.45), part(SECOND, lambda x, y: x > 0.55)
    with pytest.raises(NothingShared, match="shares no recognisable tissue"):
        aligned(*apart, apart[1][1], Method("rigid", True))


def test_replicates_side_by_side_are_noticed_but_two_halves_are_not():
    both = np.vstack([FIRST[0], THIRD[0]]), np.vstack([FIRST[1], posed(THIRD[1], 90)])
    assert kinds(aligned(both, SECOND, SECOND[1], Method("keep"))[1]) == [(0, "pieces")]
    split = part(FIRST, lambda x, y: np.abs(x - 0.5) > 0.12)
    assert (0, "pieces") not in kinds(aligned(split, SECOND, SECOND[1], Method("keep"))[1])


@pytest.mark.parametrize("mode", ["keep", "rigid"])
def test_a_section_that_lies_face_down_is_named(mode):
    features, (first, second, third) = zip(FIRST, SECOND, THIRD, strict=True)
    found = align_slices(features, [first, second * MIRROR + [1, 0], third], Method(mode))
    assert kinds(found) == [(1, "turned_over")]
    assert "both of its neighbours" in found.doubts[0][1].text


def test_a_short_series_is_aligned_past_a_damaged_section():
    features, positions = zip(FIRST, section(0, tissue=5), THIRD, strict=True)
    moved = [positions[0], posed(positions[1], 70), posed(positions[2], 200)]
    found = align_slices(features, moved, Method("rigid"))
    assert error(found.transforms[2].apply(moved[2]), positions[2]) < 0.05  # Centres are noisy.
    assert (1, "damaged") in kinds(found)


@pytest.mark.parametrize("count", [10, pytest.param(40, marks=pytest.mark.slow)])
def test_errors_do_not_add_up_along_a_stack(count):
    stack = [section(k, 500, depth=k / 400) for k in range(count)]
    stack[5] = part(section(5, 500, tissue=5), lambda x, y: x < 0.6)
    features, truth = zip(*stack, strict=True)
    angles = np.random.default_rng(0).uniform(0, 360, count)
    moved = [
        posed(s * (MIRROR if k == 7 else 1), angles[k]) if k else s for k, s in enumerate(truth)
    ]
    found = align_slices(features, moved, Method("mirror"))
    errors = [error(found.transforms[k].apply(moved[k]), truth[k]) for k in range(count)]
    assert max(errors[6:]) < 0.02
    assert errors[-1] < 2 * errors[4]
    assert {k for k, _ in found.doubts} == {5}


def test_a_cropped_stack_goes_on_past_a_section_that_matches_nothing_but_not_past_two():
    stack = [part(section(k, 500), lambda x, y, k=k: abs(x - k % 2) < 0.8) for k in range(8)]
    features, truth = map(list, zip(*stack, strict=True))
    moved = [posed(s, 50 * k) if k else s for k, s in enumerate(truth)]
    moved[2] = moved[2] * MIRROR
    features[4] = features[4][::-1]
    found = align_slices(features, moved, Method("rigid", True))
    assert error(found.transforms[7].apply(moved[7]), truth[7]) < 0.02
    assert {(2, "turned_over"), (4, "damaged")} <= set(kinds(found))
    features[5] = features[5][::-1]
    with pytest.raises(NothingShared):
        align_slices(features, moved, Method("rigid", True))


def test_real_neighbours_meet_on_their_shared_part(shared_data):
    sections = []
    for k, kept in ((4, lambda x, y: y < 350), (9, lambda x, y: y > -350)):
        adata = anndata.read_h5ad(shared_data / f"merfish/merfish_{k}_paste.h5ad")
        features = np.log1p(100 * adata.X / adata.X.sum(axis=1, keepdims=True))
        sections.append(part((features, np.asarray(adata.obsm["spatial"])), kept))
    off, found = aligned(*sections, posed(sections[1][1], 140), Method("rigid", True))
    assert off < 0.025 * 1800  # µm, from the published frame
    assert found.doubts == []


def test_the_matrix_of_a_warp_is_the_nearest_similarity():
    moved = 1.5 * posed(bent(SECOND[1]), 45)
    transform = aligned(FIRST, SECOND, moved, Method("rigid", deform="warp"))[1].transforms[1]
    own, placed = (positions @ [1, 1j] for positions in (moved, transform.apply(moved)))
    factor, shift = np.polyfit(own, placed, 1)
    expected = [[factor.real, -factor.imag, shift.real], [factor.imag, factor.real, shift.imag]]
    assert transform.warps
    np.testing.assert_allclose(transform.matrix[:2], expected, atol=1e-4)


@pytest.mark.parametrize("seed", [0, 1])
def test_an_embryo_that_grows_and_changes_is_no_chance_match(seed, prepared):
    slices = prepared(simulate("development", cells=900, seed=seed)[:2100].copy())
    states = [s.states() for s in slices.fitted]
    first, second = ((own[:, :-2], own[:, -2:]) for own in states)
    found = aligned(first, second, posed(second[1], 70), Method("rigid", True))[1]
    assert found.doubts == []
    back = found.transforms[1].apply(posed(second[1], 70))
    assert error(back - back.mean(axis=0), second[1] - second[1].mean(axis=0)) < 0.05
