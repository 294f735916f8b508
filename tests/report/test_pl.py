import io
from itertools import combinations

import numpy as np
import pytest
from matplotlib import colormaps, rc_context
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from scipy.sparse import csr_matrix
from scipy.stats import spearmanr

import tpdate_dist as tpd
from tests.report.awkward import GENES, KEY, LABELS, TIME_KEY


def svg_text(figure):
    buffer = io.StringIO()
    with rc_context({"svg.fonttype": "none"}):
        figure.savefig(buffer, format="svg")
    return buffer.getvalue()


def dots(ax):
    return np.asarray(ax.collections[-1].get_offsets())


def by_x(points):
    return points[np.argsort(points[:, 0])]


def test_slices_show_the_prediction_in_the_legends_colours(awkward_model, awkward_data):
    figure = tpd.pl.slices(awkward_model, [1, 1.5], held_out=True)
    titles = [ax.get_title().split("\n") for ax in figure.axes]
    kinds = {"measured": 1, "predicted": 1.5, "held-out truth": 2}
    assert titles == [[kind, f"{TIME_KEY} {time}"] for kind, time in kinds.items()]
    assert all(ax.get_aspect() == 1 for ax in figure.axes)
    held_out = awkward_data.obsm["spatial"][awkward_data.obs[TIME_KEY] == 2]
    np.testing.assert_allclose(by_x(dots(figure.axes[2])), by_x(held_out), atol=1e-3)

    predicted, drawn = awkward_model.predict(1.5), dots(figure.axes[1])
    np.testing.assert_allclose(by_x(drawn), by_x(predicted.obsm["spatial"]), atol=1e-3)
    key = [handle.get_color() for handle in figure.legends[0].legend_handles]
    colours = dict(zip(sorted(LABELS), key, strict=True))
    found = figure.axes[1].collections[0].get_facecolors()[np.argsort(drawn[:, 0])]
    labels = predicted.obs[KEY].iloc[np.argsort(predicted.obsm["spatial"][:, 0])]
    assert [to_hex(colour) for colour in found] == [colours[label] for label in labels]
    assert r"_$\nosuch$" in svg_text(figure)


@pytest.mark.parametrize(
    ("draw", "name"),
    [
        (lambda model: tpd.pl.comparison(model, color=GENES[5]), r"_$\nosuch$1"),
        (lambda model: tpd.pl.transitions(model, 1, 3), r"_$\nosuch$"),
        (tpd.pl.trajectories, r"$\day$"),
        (tpd.pl.scores, r"$\type$"),
        (tpd.pl.alignment, "1 and 3"),
        (tpd.pl.convergence, "1 → 3"),
    ],
)
def test_names_are_not_typeset(awkward_model, draw, name):
    assert name in svg_text(draw(awkward_model))


def test_the_numbers_are_the_models(awkward_model):
    (first, _, zeros, *_), scores = tpd.pl.scores(awkward_model).axes, awkward_model.evaluate()
    np.testing.assert_allclose([bar.get_width() for bar in first.patches], scores["discrepancy"])
    whiskers = np.array(first.collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(whiskers, scores[["discrepancy_low", "discrepancy_high"]], atol=1e-9)
    assert zeros.lines[0].get_xdata()[0] == scores["true_zeros"][0]
    image = tpd.pl.transitions(awkward_model, 3, 1).axes[0].images[0].get_array()
    np.testing.assert_allclose(image, awkward_model.transitions(3, 1))
    ends = dots(tpd.pl.trajectories(awkward_model, 3).axes[0])
    np.testing.assert_allclose(
        by_x(ends), by_x(awkward_model.predict(3).obsm["spatial"]), atol=0.01
    )


def test_several_colours_of_a_prediction_on_the_callers_axes(awkward_model):
    predicted = awkward_model.predict([1.5, 3], genes=True)
    predicted.X = csr_matrix(predicted.X)
    figure, palette = Figure(), {LABELS[0]: "red"}
    axes = figure.subplots(2, 2)
    assert tpd.pl.slices(predicted, color=[KEY, GENES[0]], palette=palette, ax=axes) is figure
    assert [ax.get_title().split() for ax in axes[1]] == [
        ["predicted", TIME_KEY, "1.5"],
        ["measured", TIME_KEY, "3"],
    ]
    cells = predicted[predicted.obs[TIME_KEY] == 1.5]
    cells = cells[np.argsort(cells.obsm["spatial"][:, 0])]
    np.testing.assert_array_equal(by_x(dots(axes[0, 0])), cells.obsm["spatial"])
    by_label, by_gene = (
        ax.collections[0].get_facecolors()[np.argsort(dots(ax)[:, 0])] for ax in axes[:, 0]
    )
    assert [to_hex(c) == "#ff0000" for c in by_label] == list(cells.obs[KEY] == LABELS[0])
    assert np.corrcoef(by_gene[:, 1], cells[:, GENES[0]].X.toarray().ravel())[0, 1] > 0.95
    with pytest.raises(tpd.InputError, match="`palette` is 'tab10'"):
        tpd.pl.slices(predicted, palette="tab10")


def test_trajectories_of_an_anndata(awkward_model):
    followed = awkward_model.trajectories(1, [4], at=[3, 1, 2])
    (line,) = tpd.pl.trajectories(followed).axes[0].collections[0].get_segments()
    np.testing.assert_array_equal(line, followed.obsm["spatial"][[1, 2, 0]])


def test_growth_is_red_where_the_models_factor_is_above_one(bare_model):
    ax = tpd.pl.growth(bare_model).axes[0]
    drawn, cells = dots(ax), bare_model.predict(0).obsm["spatial"]
    column = np.argmin([np.abs(np.sort(x) - np.sort(drawn[:, 0])).max() for x in cells.T])
    factors = bare_model.growth(0)["factor"].to_numpy()[np.argsort(cells[:, column])]
    reach = ax.child_axes[0].get_ylim()[1]
    expected = colormaps["coolwarm"](0.5 + np.log2(factors) / reach / 2)
    found = ax.collections[0].get_facecolors()[np.argsort(drawn[:, 0])]
    np.testing.assert_allclose(found, expected, atol=0.02)


@pytest.mark.parametrize("of_model", [True, False])
def test_uncertainty_is_darker_where_it_is_greater(awkward_model, of_model):
    predicted = awkward_model.predict(2)
    (ax,) = tpd.pl.uncertainty(awkward_model if of_model else predicted).axes
    assert ax.get_title().split() == ["predicted", TIME_KEY, "2"]
    values = predicted.obs["uncertainty"].iloc[np.argsort(predicted.obsm["spatial"][:, 0])]
    lightness = ax.collections[0].get_facecolors()[np.argsort(dots(ax)[:, 0]), :3] @ [3, 6, 1]
    assert spearmanr(values, lightness).statistic < -0.99


def test_a_stray_sets_no_axis_and_ticks_keep_apart(uneven_data):
    figure = tpd.pl.slices(uneven_data)
    figure.draw_without_rendering()
    assert [[text.get_text() for text in ax.texts] for ax in figure.axes] == [
        [],
        [],
        ["1 outside"],
        [],
    ]
    assert all(2000 < np.ptp(ax.get_ylim()) < 2300 for ax in figure.axes)
    boxes = [
        label.get_window_extent()
        for ax in figure.axes
        for label in ax.get_xticklabels()
        if ax.get_xlim()[0] <= label.get_position()[0] <= ax.get_xlim()[1]
    ]
    assert len(boxes) >= 4
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_convergence_shows_the_gaps_within_the_tolerance(uneven_model):
    ax = tpd.pl.convergence(uneven_model).axes[0]
    gaps = [solve["gap"] for solve in uneven_model._run.coupled.summary["solves"]]
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], gaps, rtol=1e-5)
    assert max(gaps) <= ax.lines[0].get_xdata()[0] == 0.005


def test_a_bare_run_is_sampled_and_shows_in_a_notebook(bare_model):
    figure = tpd.pl.slices(bare_model, cells=30, columns=3)
    assert [len(dots(ax)) for ax in figure.axes[:5]] == [30] * 5
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (tpd.pl.comparison, "no held-out slice"),
        (tpd.pl.scores, "no held-out slice"),
        (lambda model: tpd.pl.transitions(model, 0, 1), "with `label_key`"),
        (lambda model: tpd.pl.slices(model, color="latent1"), "Did you mean 'latent 1'"),
        (lambda model: tpd.pl.slices(model, []), "no time"),
        (lambda model: tpd.pl.slices(model, cells=0), "`cells` is 0.*1 or more"),
        (lambda model: tpd.pl.slices(model, ax=Figure().subplots()), "5 panel.*`ax` has 1"),
        (lambda model: tpd.pl.slices(model, color=[]), "`color` is empty"),
        (lambda model: tpd.pl.slices(model.predict(0.5), color="Sox2"), "counts=True"),
        (lambda model: tpd.pl.slices(model.predict(0.5), 0.4), r"out of \['0.5'\]"),
        (lambda model: tpd.pl.trajectories(model.predict(0.5)), "model.trajectories"),
        (lambda model: tpd.pl.scores(model.predict(0.5)), "Give the Model"),
        (lambda model: tpd.pl.growth(model, 1), "except the last"),
    ],
)
def test_refusals(bare_model, draw, message):
    with pytest.raises(tpd.InputError, match=message):
        draw(bare_model)
