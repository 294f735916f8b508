import anndata
import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from tpdate_dist.alignment import series
from tpdate_dist.alignment.arc import put_back
from tpdate_dist.alignment.pair import Method
from tpdate_dist.alignment.rotations import degrees
from tpdate_dist.alignment.transform import Transform
from tpdate_dist.datasets.simulate import rotation, tissue
from tpdate_dist.interface.errors import InputError, spelled

MIRROR = np.array([-1, 1])


def slices(adata, times=(0, 1)):
    parts = [adata[adata.obs["time"].to_numpy() == time] for time in times]
    return [np.array(p.X) for p in parts], [np.array(p.obsm["spatial"]) for p in parts]


def turn(angle):
    return Rotation.from_euler("z", angle, degrees=True).as_matrix()[:2, :2]


def align_slices(features, positions, mode, **options):
    return series.align_slices(features, positions, Method(mode), **options)


def align_pair(features, positions, fixed_features, fixed_positions, mode):
    found = align_slices([fixed_features, features], [fixed_positions, positions], mode)
    return found.transforms[1]


def kinds(alignment):
    return [(k, doubt.kind) for k, doubt in alignment.doubts]


@pytest.fixture(scope="module")
def still():
    return slices(tissue(600, 0, change=0), (0, 0.5, 1))


@pytest.mark.parametrize("distractor", [False, True])
def test_keep_puts_the_rotation_benchmark_at_its_midpoint(distractor):
    (first, _, last), (start, middle, end) = slices(
        rotation(2000, 0, distractor=distractor), (0, 0.5, 1)
    )
    order = np.random.default_rng(0).permutation(2000)
    alignment = align_slices([first, last[order]], [start, end[order]], "keep")
    back = put_back(*alignment.transforms, 0.5, start.mean(axis=0))
    assert np.square(back.apply(start) - middle).sum(axis=1).mean() < 1e-5
    assert alignment.doubts == []


@pytest.mark.parametrize("dims", [2, 3])
def test_keep_finds_the_turn_of_a_deforming_tissue(dims):
    alignment = align_slices(*slices(tissue(3000, 0, turn_degrees=60, dims=dims)), "keep")
    true = Rotation.from_euler("z", 60, degrees=True).as_matrix()[:dims, :dims]
    assert degrees(alignment.transforms[1].turn @ true) < 6
    assert alignment.doubts == []


def test_keep_invents_no_turn_for_a_tissue_that_only_deforms():
    alignment = align_slices(*slices(tissue(3000, 1)), "keep")
    np.testing.assert_array_equal(alignment.transforms[1].turn, np.eye(2))
    assert alignment.doubts == []


@pytest.mark.parametrize("sizes", [(5, 960), (60, 60), (1500, 1500), (1, 1), (2, 3)])
def test_keep_leaves_a_tissue_without_pattern_where_it_is(sizes):
    rng = np.random.default_rng(0)
    features = [rng.normal(size=(n, 10)) for n in sizes]
    alignment = align_slices(features, [rng.normal(size=(n, 2)) for n in sizes], "keep")
    np.testing.assert_array_equal(alignment.transforms[1].turn, np.eye(2))
    assert alignment.doubts == []


def disc(pattern, seed, domains):
    """A round section of 1,000 fresh cells, whose domains are of six types."""
    rng = np.random.default_rng(pattern)
    centres, types = rng.uniform(-1, 1, (domains, 2)), rng.integers(6, size=domains)
    rng = np.random.default_rng([pattern, seed])
    points = np.sqrt(rng.random(1000)) * np.exp(2j * np.pi * rng.random(1000))
    positions = np.column_stack([points.real, points.imag])
    own = types[KDTree(centres).query(positions)[1]]
    return 3 * np.eye(6)[own] + rng.normal(0, 0.7, (1000, 6)), positions


@pytest.mark.parametrize(("pattern", "domains"), [(0, 10), (1, 20), (2, 20), (3, 60)])
def test_keep_turns_a_round_section_only_if_the_patterns_are_related(pattern, domains):
    first, unrelated = disc(pattern, 0, domains), disc(pattern + 10, 1, domains)
    alignment = align_slices(*zip(first, unrelated, strict=True), "keep")
    np.testing.assert_array_equal(alignment.transforms[1].turn, np.eye(2))
    assert alignment.doubts == []
    features, positions = disc(pattern, 1, domains)
    found = align_pair(features, positions @ turn(60).T, *first, "keep")
    assert degrees(found.turn @ turn(60)) < 4


@pytest.mark.parametrize("mode", ["keep", "rigid"])
def test_an_outline_alone_shows_a_slice_that_is_turned_over(mode):
    x, y = np.random.default_rng(0).random((2, 2, 6000)) * [[[3]], [[2]]]
    ell = (x < 0.5) | (y < 0.5)
    first, second = (np.column_stack([x[k], y[k]])[ell[k]] for k in (0, 1))
    features = [np.ones((len(own), 1)) for own in (first, second)]
    alignment = align_slices(features, [first, second * MIRROR + [2, 0]], mode)
    assert kinds(alignment) == [(1, "turned_over")]


def test_keep_takes_the_smaller_of_two_turns_that_fit_a_shape():
    rng = np.random.default_rng(0)
    first, second = rng.random((2, 1500, 2)) * [3, 1]
    pair = align_pair(np.ones((1500, 1)), second @ turn(40).T, np.ones((1500, 1)), first, "keep")
    assert degrees(pair.turn @ turn(40)) < 2


@pytest.mark.parametrize(
    ("move", "kind"),
    [
        (lambda s: s * MIRROR, "turned_over"),
        (lambda s: s @ turn(170).T, "unrelated"),
        (lambda s: s + 50, "unrelated"),
    ],
)
def test_keep_notes_frames_that_look_meaningless(still, move, kind):
    features, positions = still
    alignment = align_slices(features[:2], [positions[0], move(positions[1])], "keep")
    assert kinds(alignment) == [(1, kind)]
    assert "--align" in spelled(alignment.doubts[0][1].text)


def test_keep_notes_a_turn_that_is_taken_back(still):
    features, (first, second, third) = still
    alignment = align_slices(features, [first, second @ turn(70).T, third], "keep")
    assert kinds(alignment) == [(2, "unrelated")]


@pytest.mark.parametrize("mode", ["keep", "rigid", "mirror", "none"])
@pytest.mark.parametrize("spread", [1, 0])
def test_a_slice_with_duplicates_lies_on_its_own_copy(still, mode, spread):
    features, positions = (np.repeat(part[0][:100], 3, axis=0) for part in still)
    positions = spread * positions + 0.1
    pair = align_pair(features, positions, features, positions, mode)
    np.testing.assert_allclose(pair.matrix, np.eye(3), atol=1e-3)


def test_rigid_is_blind_to_units_drift_and_stray_cells(still):
    (first, second, _), (start, end, _) = still
    plain = align_pair(second, end, first, start, "rigid")
    motion = Transform.of(turn(-155), np.array([4e4, -7e3]))
    positions = motion.apply(1e3 * np.vstack([end, np.full((6, 2), 80.0)]))
    features = 1e-4 * (np.vstack([second, second[:6]]) + 9)
    found = align_pair(features, positions, 1e-4 * first, 1e3 * start, "rigid")
    np.testing.assert_allclose(found.apply(positions[:-6]), 1e3 * plain.apply(end), atol=5)


def test_mirror_recovers_any_pose_in_3d():
    features, (start, end) = slices(tissue(2000, 0, dims=3, change=0))
    matrix = -Rotation.from_rotvec([1.0, -1.7, 0.9]).as_matrix()
    pair = align_pair(features[1], end @ matrix.T + 3, features[0], start, "mirror")
    assert degrees(pair.turn @ matrix) < 6


def test_flips_overrule_one_slice_against_the_first(still):
    features, (first, second, third) = still
    positions = [first, second * MIRROR, third @ turn(100).T]

    def sides(flips):
        alignment = align_slices(features, positions, "mirror", flips=flips)
        return [transform.flipped for transform in alignment.transforms]

    assert sides({}) == [False, True, False]
    assert sides({2: True}) == [False, True, True]
    with pytest.raises(InputError, match="first slice"):
        sides({0: True})


def test_a_symmetric_tissue_is_reported_as_a_near_tie():
    positions = np.random.default_rng(0).normal(size=(2, 800, 2))
    alignment = align_slices(list(positions[:, :, 1:]), list(positions), "mirror")
    assert kinds(alignment) == [(1, "near_tie")]
    assert "--flip" in spelled(alignment.doubts[0][1].text)


@pytest.fixture(scope="module")
def merfish(shared_data):
    sections = [
        anndata.read_h5ad(shared_data / f"merfish/merfish_{k}_paste.h5ad") for k in (4, 9, 14)
    ]
    features = [np.log1p(100 * a.X / a.X.sum(axis=1, keepdims=True)) for a in sections]
    return features, [np.asarray(a.obsm["spatial"]) for a in sections]


def test_aligned_merfish_sections_are_not_turned(merfish):
    alignment = align_slices(*(part[::2] for part in merfish), "keep")
    np.testing.assert_array_equal(alignment.transforms[1].turn, np.eye(2))
    assert alignment.doubts == []


@pytest.mark.parametrize("angle", [47, 130, -104])
def test_a_turned_merfish_section_is_recovered(merfish, angle):
    features, positions = merfish
    moved = positions[1] @ turn(angle).T + 5000
    pair = align_pair(features[1], moved, features[0], positions[0], "rigid")
    assert degrees(pair.turn @ turn(angle)) < 2


def test_axolotl_sections_meet_injured_side_on_injured_side(shared_data):
    adata = anndata.read_h5ad(shared_data / "axolotl/sections.h5ad")
    parts = [adata[adata.obs["time"].to_numpy(float) == day].to_memory() for day in (2, 5, 10, 15)]
    positions = [np.array(part.obsm["spatial"]) for part in parts]
    alignment = align_slices([part.X.toarray() for part in parts], positions, "mirror")

    for key, value in (("inj_uninj", "inj"), ("D_V", "D")):
        directions = []
        for part, cells, transform in zip(parts, positions, alignment.transforms, strict=True):
            placed, marked = transform.apply(cells), part.obs[key].to_numpy() == value
            step = placed[marked].mean(axis=0) - placed[~marked].mean(axis=0)
            directions.append(step / np.linalg.norm(step))
        assert np.min(np.array(directions) @ directions[0]) > 0.9


def test_a_kept_series_is_its_pairs_one_after_another():
    features, positions = slices(tissue(600, 0, turn_degrees=30), (0, 0.5, 1))
    found = align_slices(features, positions, "keep")
    for k in (1, 2):
        step = align_pair(features[k], positions[k], features[k - 1], positions[k - 1], "keep")
        wanted = found.transforms[k - 1].matrix @ step.matrix
        np.testing.assert_allclose(found.transforms[k].matrix, wanted, atol=1e-6)
