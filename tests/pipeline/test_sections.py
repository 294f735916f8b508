"""Cropped, bent and replicated sections, from the input to predictions, lineage and scores."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData, concat
from numpy.testing import assert_allclose, assert_array_equal

import tpdate_dist as tpd
from tests.sections import bent, error, part, posed, section
from tpdate_dist.evaluation.candidates import true_states
from tpdate_dist.evaluation.score import case_units, chosen_methods
from tpdate_dist.execution.engine import Engine
from tpdate_dist.prediction.moment import locate

WIDTH = 2000  # µm


def as_anndata(cells, time, move=lambda positions: positions, **columns):
    """Counts that follow the features, with each cell's true place in obs."""
    features, positions = cells
    counts = np.random.default_rng(len(features)).poisson(np.exp(2 + features / 2))
    x, y = WIDTH * positions.T
    obs = pd.DataFrame({"time": time, "x": x, "y": y, "band": (x // 500).astype(int).astype(str)})
    obs = obs.assign(**columns).rename(lambda k: f"{time}{''.join(columns.values())}-{k}")
    return AnnData(counts.astype(np.float32), obs, obsm={"spatial": WIDTH * move(positions)})


def held_out_cases(run, methods=None):
    return list(Engine("local", 1).run(case_units(run, chosen_methods(run, methods))))


def truth(adata):
    return adata.obs[["x", "y"]].to_numpy()


@pytest.fixture(scope="module")
def cropped():
    """The left, the middle and the right of a still tissue, each on a slide of its own."""
    return [
        as_anndata(part(section(0), lambda x, y: x < 0.7), 0),
        as_anndata(part(section(1), lambda x, y: abs(x - 0.5) < 0.35), 1, lambda s: posed(s, 200)),
        as_anndata(part(section(2), lambda x, y: x > 0.3), 2, lambda s: posed(s, 60)),
    ]


@pytest.fixture(scope="module")
def fit_cropped(quick_fit, cropped):
    options = {"align": "rigid", "overlap": "partial", "label_key": "band", "n_pcs": 8}
    return lambda **more: quick_fit(cropped, **options | {"tolerance": 0.1} | more)


@pytest.fixture(scope="module")
def partial(fit_cropped):
    return fit_cropped(hold_out=1, steps=100)


def test_cells_outside_the_shared_part_stay_as_they_are(partial, cropped):
    first, predicted = cropped[0], partial.predict(1, source="earlier", counts=True, velocity=True)
    shared = predicted.obs["shared"].to_numpy()
    assert np.mean(shared == (first.obs["x"] > 0.3 * WIDTH)) > 0.93
    assert_allclose(predicted.obsm["spatial"][~shared], truth(first)[~shared], atol=0.01)
    assert_array_equal(predicted.X[~shared], first.X[~shared])
    assert not predicted.obsm["velocity_spatial"][~shared].any()
    assert 0 < error(predicted.obsm["spatial"][shared], truth(first)[shared]) < 0.04 * WIDTH
    assert (
        predicted.obs["uncertainty"][~shared].median()
        > predicted.obs["uncertainty"][shared].median()
    )


def test_they_come_and_go_with_nearness(partial, cropped):
    alone = (~partial.predict(0).obs["shared"]).sum()
    for time in (0.5, 1.5):
        obs = partial.predict(time).obs
        left = (~obs["shared"] & (obs["source_time"] == 0)).sum()
        assert left / alone == pytest.approx(1 - time / 2, abs=0.08)
        assert obs["shared"].sum() == pytest.approx(cropped[0].n_obs - alone, rel=0.1)


def test_they_have_no_relatives(partial):
    plan = partial.coupling(0, 2)
    for axis, time in ((1, 0), (0, 2)):
        assert_array_equal(plan.sum(axis=axis) > 0, partial.predict(time).obs["shared"])
    table = partial.transitions(0, 2)
    assert list(table.index) == ["1", "2"]
    assert min(table.loc["1", "1"], table.loc["2", "2"]) > 0.8
    assert partial.descendants(0, {"band": "1"}, at=2).notna().all(axis=None)
    with pytest.raises(tpd.InputError, match="no relatives at 2"):
        partial.descendants(0, {"band": "0"}, at=2)


def test_a_held_out_crop_is_scored_in_its_place_and_reported(partial, tmp_path):
    scores = partial.evaluate(metrics=["fused_w2", "discrepancy"])
    assert np.isfinite(scores["fused_w2"]).all()
    (held_out,) = partial._run.slices.held_out
    states = true_states(partial._run, locate(partial._run.slices, 1), held_out)
    x = partial._run.slices.to_user(states[:, 8:10])[:, 0]
    assert [x.min(), x.max()] == pytest.approx([0.15 * WIDTH, 0.85 * WIDTH], abs=0.03 * WIDTH)
    row = partial.alignment.loc[2]
    assert [row["shared"], row["shared_earlier"]] == pytest.approx([4 / 7, 4 / 7], abs=0.06)
    page = Path(partial.report(tmp_path / "report.html")).read_text()
    assert f"Quality {row['quality']:.2f}" in page
    assert f"They share {row['shared_earlier']:.0%} and {row['shared']:.0%}" in page


def test_every_method_is_scored_where_all_three_slices_have_tissue(partial, cropped):
    (case,) = held_out_cases(partial._run)
    scored = [truth(cropped[1])[case.rows]]
    for guess in case.candidates.values():
        scored += [truth(cropped[2 * cells.index])[cells.rows] for cells in guess.origins]
    assert len(scored) == 9
    for positions in scored:
        ends = np.percentile(positions[:, 0], [2, 98]) / WIDTH
        assert ends == pytest.approx([0.3, 0.7], abs=0.04)


def test_a_crop_is_no_growth_and_a_path_ends_where_the_tissue_does(fit_cropped, cropped):
    model = fit_cropped(growth=True)
    assert model.growth(0)["factor"].mean() == pytest.approx(1, abs=0.12)
    assert np.isfinite(model.predict(0.5).obs["mass"]).all()
    start, middle, end = np.split(model.trajectories(0, at=[0, 1, 2]).obsm["spatial"], 3)
    x = truth(cropped[0])[:, 0] / WIDTH
    stays = [(a == b).all(axis=1) for a, b in ((start, middle), (middle, end))]
    assert stays[0][x < 0.1].all()
    assert not stays[0][x > 0.2].any()
    assert stays[1][x < 0.22].all()
    assert not stays[1][x > 0.4].any()


@pytest.mark.slow
def test_ray_couples_the_shared_cells_alike(fit_cropped, partial, ray_cluster):
    plans = [m.coupling(0, 2) for m in (partial, fit_cropped(hold_out=1, engine="ray", workers=2))]
    for axis in (0, 1):
        assert_allclose(*(plan.sum(axis=axis) for plan in plans), atol=1e-6)


def test_frames_that_share_nothing_are_refused(quick_fit, cropped):
    with pytest.raises(tpd.InputError, match=r"Slice 2 shares no tissue.*align='rigid'"):
        quick_fit(cropped[::2], align="none", overlap="partial", n_pcs=8)


def test_a_warp_applies_to_any_points_and_back(quick_fit, tmp_path):
    def move(positions):
        return 1.5 * posed(bent(positions), 30)

    slices = [as_anndata(section(0), 0), as_anndata(section(1), 1, move)]
    with pytest.warns(
        tpd.TpdateWarning, match=r"Slice 1 is 1\.[45]\d times as wide.*deform='scale'"
    ):
        quick_fit(slices, align="rigid", axis="depth", n_pcs=8, tolerance=0.1)
    quick_fit(slices, out=tmp_path, align="rigid", deform="warp", n_pcs=8, tolerance=0.1)
    model = tpd.load(tmp_path)
    cells = model.align_points(slices[1].obsm["spatial"], 1)
    assert_allclose(model.predict(1).obsm["spatial"], cells, atol=0.05)
    molecules = np.random.default_rng(0).uniform(0.1, 0.7, (100, 2))
    aligned = model.align_points(WIDTH * move(molecules), 1)
    assert error(aligned, WIDTH * molecules) < 0.02 * WIDTH
    assert_allclose(model.align_points(aligned, 1, inverse=True), WIDTH * move(molecules))
    assert np.linalg.det(model.transforms[1]) ** -0.5 == pytest.approx(1.5, rel=0.1)
    assert model.alignment.loc[1, "warp"] > 0.03 * WIDTH
    with pytest.raises(tpd.InputError, match="row of 2 coordinates"):
        model.align_points([[1, 2, 3]], 1)
    with pytest.raises(tpd.InputError, match="Add `align='rigid'`"):
        quick_fit(slices, deform="scale")


@pytest.fixture(scope="module")
def replicates():
    """At each time a large sample, and a small one that lies elsewhere."""
    return [
        as_anndata(section(0, 600), 0, mouse="a"),
        as_anndata(section(1, 250), 0, lambda s: posed(s, 90), mouse="b"),
        as_anndata(section(2, 600), 1, mouse="c"),
        as_anndata(section(3, 250), 1, lambda s: posed(s, 210), mouse="d"),
    ]


def test_samples_are_aligned_and_weigh_the_same_in_one_input_or_several(quick_fit, replicates):
    options = {"sample_key": "mouse", "n_pcs": 8, "tolerance": 0.1}
    model, whole = quick_fit(replicates, **options), concat(replicates)
    measured = model.predict([0, 1], counts=True)
    assert list(measured.obs["mouse"]) == list(whole.obs["mouse"])
    assert_array_equal(measured.X, whole.X)
    small = whole.obs["mouse"].isin(["b", "d"]).to_numpy()
    assert error(measured.obsm["spatial"][small], truth(whole)[small]) < 0.05 * WIDTH
    assert_allclose(
        quick_fit(whole, **options).predict([0, 1]).obsm["spatial"],
        measured.obsm["spatial"],
        atol=0.5,
    )

    plan = model.coupling(0, 1)
    assert [plan[600:].sum(), plan[:, 600:].sum()] == pytest.approx([0.5, 0.5], abs=0.002)
    assert_allclose(model.predict(0.5).obs["mouse"].value_counts(normalize=True), 0.25, atol=0.03)
    placed = model.align_points(replicates[1].obsm["spatial"], 0, sample="b")
    assert_allclose(placed, measured.obsm["spatial"][600:850], atol=0.05)
    with pytest.raises(tpd.InputError, match="samples 'a', 'b'"):
        model.align_points([0, 0], 0)


def test_a_sample_is_held_out_by_its_name(quick_fit, replicates, tmp_path):
    options = {"sample_key": "mouse", "n_pcs": 8, "tolerance": 0.1}
    model = quick_fit(concat(replicates), hold_out="d", **options)
    without = quick_fit(concat(replicates[:3]), **options)
    assert_array_equal(model.predict(0.5).obsm["spatial"], without.predict(0.5).obsm["spatial"])
    (held_out,) = model._run.slices.held_out
    states = true_states(model._run, locate(model._run.slices, 1), held_out)
    assert error(model._run.slices.to_user(states[:, 8:10]), truth(replicates[3])) < 0.05 * WIDTH
    assert np.isfinite(model.evaluate(metrics=["fused_w2"])["fused_w2"]).all()


def test_a_held_out_time_is_scored_on_its_samples_equally(quick_fit, replicates):
    slices = [*replicates, as_anndata(section(4, 400), 2, mouse="e")]
    model = quick_fit(slices, hold_out=1, growth=True, sample_key="mouse", n_pcs=8, tolerance=0.1)
    (case,) = held_out_cases(model._run, ["pooled"])
    assert [(case.rows < 600).sum(), (case.rows >= 600).sum()] == [250, 250]
    placed = model._run.slices.to_user(case.truth[600:, 8:10])
    assert error(placed, truth(replicates[3])) < 0.05 * WIDTH
    assert model.growth(0)["factor"].mean() == pytest.approx(400 / 425, rel=0.05)
    shares = model.predict(1).obs["mouse"].value_counts(normalize=True)
    assert shares.to_dict() == pytest.approx({"a": 0.25, "b": 0.25, "e": 0.5}, abs=0.01)


@pytest.mark.parametrize(
    ("joined", "options", "message"),
    [
        (False, {}, "both hold time 0.*sample_key"),
        (True, {"sample_key": "mice"}, r"no obs\['mice'\]"),
        (True, {"sample_key": "x"}, "850 values at time 0"),
        (True, {"sample_key": "mouse", "hold_out": "e"}, "or of the samples 'a', 'b'"),
        (True, {"sample_key": "mouse", "hold_out": ["c", "d"]}, "leaves 1 of the slices"),
    ],
)
def test_unclear_samples_are_refused(quick_fit, replicates, joined, options, message):
    with pytest.raises(tpd.InputError, match=message):
        quick_fit(concat(replicates) if joined else replicates, **options)


def test_sections_keep_the_depth_that_is_their_third_coordinate(quick_fit):
    sections = [as_anndata(section(k), k) for k in range(3)]
    for k, adata in enumerate(sections):
        adata.obsm["spatial"] = np.insert(posed(truth(adata), 40 * k), 2, 250 * k, axis=1)
    model = quick_fit(sections, align="rigid", hold_out=1, n_pcs=8, tolerance=0.1, steps=100)
    found = model.predict(2).obsm["spatial"]
    # A rigid alignment lays centre on centre.
    assert np.std(found[:, :2] - truth(sections[2]), axis=0).max() < 0.02 * WIDTH
    assert_allclose(found[:, 2], 500, atol=0.01)
    assert model.predict(1).obsm["spatial"][:, 2].mean() == pytest.approx(250, abs=15)
    run = model._run
    moment, (held_out,) = locate(run.slices, 1), run.slices.held_out
    placed = run.slices.to_user(true_states(run, moment, held_out)[:, -3:])
    assert_allclose(placed[:, 2], 250, atol=0.01)
    assert np.std(placed[:, :2] - truth(sections[1]), axis=0).max() < 0.02 * WIDTH


def test_cells_that_stay_in_place_are_at_the_depth_of_their_section(quick_fit, cropped):
    sections = [adata.copy() for adata in cropped[::2]]
    for adata, depth in zip(sections, (0, 200), strict=True):
        adata.obsm["spatial"] = np.insert(truth(adata), 2, depth, axis=1)
    model = quick_fit(sections, align="none", overlap="partial", n_pcs=8, tolerance=0.1)
    cells = model.predict(0.5, source="later", velocity=True)
    alone = ~cells.obs["shared"].to_numpy()
    assert alone.mean() == pytest.approx(3 / 7, abs=0.06)
    expected = np.insert(truth(sections[1]), 2, 50, axis=1)
    assert_allclose(cells.obsm["spatial"][alone], expected[alone], atol=0.01)
    assert_allclose(cells.obsm["velocity_spatial"][alone].mean(axis=0), [0, 0, 100], atol=0.01)
