import io

import numpy as np
import pytest
from matplotlib import rc_context
from matplotlib.colors import to_hex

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
    bars = tpd.pl.scores(awkward_model).axes[0].patches
    np.testing.assert_allclose([b.get_width() for b in bars], awkward_model.evaluate()["fused_w2"])
    image = tpd.pl.transitions(awkward_model, 3, 1).axes[0].images[0].get_array()
    np.testing.assert_allclose(image, awkward_model.transitions(3, 1))
    ends = dots(tpd.pl.trajectories(awkward_model, 3).axes[0])
    np.testing.assert_allclose(
        by_x(ends), by_x(awkward_model.predict(3).obsm["spatial"]), atol=0.01
    )


def test_a_bare_run_is_sampled_and_shows_in_a_notebook(bare_model):
    figure = tpd.pl.slices(bare_model, cells=30, columns=3)
    assert [len(dots(ax)) for ax in figure.axes[:5]] == [30] * 5
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (tpd.pl.comparison, "no held-out slice"),
        (tpd.pl.scores, "no held-out slice"),
        (lambda model: tpd.pl.transitions(model, 0, 1), "no labels"),
        (lambda model: tpd.pl.slices(model, color="latent1"), "Did you mean 'latent 1'"),
        (lambda model: tpd.pl.slices(model, []), "no time"),
        (lambda model: tpd.pl.slices(model, cells=0), "1 or more"),
    ],
)
def test_refusals(bare_model, draw, message):
    with pytest.raises(tpd.InputError, match=message):
        draw(bare_model)
