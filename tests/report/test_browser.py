import io
import json
import re
import socket

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread

import tpdate_dist as tpd
from tests.report.awkward import GENES, KEY, LABELS, TIME_KEY
from tpdate_dist.figures.colours import PALETTE
from tpdate_dist.report.write import write_report

RIGHT, DOWN, END = ("ArrowRight", 39), ("ArrowDown", 40), ("End", 35)
NO_WEBGL = """{
  const get = HTMLCanvasElement.prototype.getContext;
  HTMLCanvasElement.prototype.getContext = function (kind, ...rest) {
    return kind.includes("webgl") ? null : get.call(this, kind, ...rest);
  };
}"""


def trace(page, section, part, index=0):
    return page.js(f"Array.from(find('#{section} .plot').data.at({index}).{part})")


def points(page, section, axes="xy", index=0):
    return np.column_stack([trace(page, section, axis, index) for axis in axes])


def rows_in(found, expected):
    """The row of `expected` that each point is, to within the packing's precision."""
    distances = np.linalg.norm(found[:, None] - expected, axis=2)
    assert distances.min(axis=1).max() < 1e-4 * np.ptp(expected)
    return distances.argmin(axis=1)


def score_row(page, number):
    """The texts of each method's cell: its score, its bar's, and any interval."""
    cells = f"document.querySelectorAll('#scores tbody tr:nth-child({number}) td')"
    return page.js(f"Array.from({cells}, (td) => Array.from(td.childNodes, (n) => n.textContent))")


def has_colour(png, colour):
    return (np.abs(imread(io.BytesIO(png))[..., :3] - to_rgb(colour)).max(axis=2) < 0.02).any()


def test_the_page_draws_what_the_model_predicts(browser, awkward_report, awkward_model):
    page = browser.open(awkward_report)
    assert page.js("document.querySelectorAll('.js-plotly-plot').length") == 9
    assert sum(trace(page, "flows", "link.value")) > 0.9
    before = page.picture("#tissue .plot")
    assert all(has_colour(before, colour) for colour in PALETTE[: len(LABELS)])
    assert page.text("#tissue output") == [f"{TIME_KEY} 1 measured"]

    page.press("#tissue input", *RIGHT)
    assert page.text("#tissue output") == [f"{TIME_KEY} 1.2 predicted"]
    assert page.picture("#tissue .plot") != before
    assert len(points(page, "tissue")) == awkward_model.predict(1.2).n_obs

    predicted = awkward_model.predict(2, genes=True)
    rows = rows_in(points(page, "contest", index=1), predicted.obsm["spatial"])
    assert sorted(rows) == list(range(predicted.n_obs))
    colours = dict(zip(page.text("#legend button"), PALETTE, strict=False))
    expected = [colours[label] for label in predicted.obs[KEY].iloc[rows]]
    assert trace(page, "contest", "marker.color", 1) == expected

    page.press("#colour", *DOWN)
    gene = page.js("find('#colour').selectedOptions[0].textContent")
    low, high = map(page.js, ["report.genes.ramps[0].low", "report.genes.ramps[0].high"])
    expected = np.clip(predicted[rows, gene].X.ravel(), low, high)
    found = trace(page, "contest", "marker.color", 1)
    np.testing.assert_allclose(found, expected, atol=(high - low) / 255)

    rows = rows_in(points(page, "uncertainty"), predicted.obsm["spatial"])
    found = trace(page, "uncertainty", "marker.color")
    np.testing.assert_allclose(found, predicted.obs["uncertainty"].iloc[rows], atol=1e-3)

    scores = awkward_model.evaluate()
    values, _, intervals = zip(*score_row(page, 1), strict=True)
    np.testing.assert_allclose(np.array(values, float), scores["discrepancy"], rtol=5e-3)
    ends = np.array([text.split(" to ") for text in intervals], float)
    np.testing.assert_allclose(ends, scores[["discrepancy_low", "discrepancy_high"]], rtol=0.05)
    values = [float(text) for text, _ in score_row(page, 2)]
    np.testing.assert_allclose(values, scores["coherence"], rtol=5e-3)
    for number, name in ((3, "zeros"), (4, "variance_kept")):
        assert [text for text, _ in score_row(page, number)] == [f"{x:.0%}" for x in scores[name]]
    assert page.text("#verdict li") == page.text("#scores .verdict li") == scores.attrs["verdict"]
    assert not re.search(r"[a-z]_[a-z]|copy-|undefined", page.text("#scores")[0])
    shares = awkward_model.transitions(1, 3)
    np.testing.assert_allclose(trace(page, "transitions", "z"), shares, atol=1e-4)

    asked = [event["request"]["url"] for event in page.seen("Network.requestWillBeSent")]
    assert [url[:5] for url in asked if not url.startswith(("data:", "blob:"))] == ["file:"]
    assert not [e for e in page.seen("Log.entryAdded") if e["entry"]["level"] == "error"]
    assert not page.js("/share|cloud/i.test(find('#tissue .modebar').innerHTML)")


def test_the_slider_keeps_the_spacing_and_marks_held_out_times(browser, uneven_model):
    page = browser.open(uneven_model.report(), first=NO_WEBGL)
    track = page.js("JSON.stringify(find('#tissue .marks').getBoundingClientRect())")
    left, width = (json.loads(track)[name] for name in ("left", "width"))

    def places(kind):
        marks = f"document.querySelectorAll('#tissue .marks .{kind}')"
        boxes = f"Array.from({marks}, (mark) => mark.getBoundingClientRect())"
        return (np.array(page.js(f"{boxes}.map((b) => b.x + b.width / 2)")) - left) / width

    np.testing.assert_allclose(places("measured"), [0, 0.1, 1], atol=0.005)
    np.testing.assert_allclose(places("held-out"), [0.37], atol=0.005)
    page.js("find('#tissue input').value = 0.375, find('#tissue input').oninput()")
    page.settle()
    assert page.text("#tissue output") == ["time 3.7 predicted, held out"]
    # One type is only in the later slice, which leaves no row out.
    assert "commonest" not in page.text("#transitions .small")[0]
    assert "1 stray outside" in page.text("#contest .small")[0]
    assert page.js("find('#contest .plot').layout.yaxis.range[1]") < 5e5 + 2500


def test_names_stay_text_even_without_the_policy(browser, awkward_report):
    page = browser.open(awkward_report, policy=False, first=NO_WEBGL)
    assert page.text("h1") == ["<i>run"]
    assert sorted(page.text("#legend button")) == sorted(LABELS)
    assert sorted(page.text("#colour option")) == sorted([KEY, *GENES, "uncertainty"])
    assert f"{KEY} at {TIME_KEY} 3" in page.text("#transitions .xtitle")
    ticks = page.text("#transitions .ytick")
    assert {label for label in LABELS if len(label) < 28} < set(ticks)

    hovered = set()
    colours = trace(page, "tissue", "marker.color")
    for colour in set(colours):
        point = {"curveNumber": 0, "pointNumber": colours.index(colour)}
        page.js("Plotly.Fx.unhover(find('#tissue .plot'))")
        page.js(f"Plotly.Fx.hover(find('#tissue .plot'), [{json.dumps(point)}])")
        page.js("new Promise((done) => setTimeout(done, 60))")
        hovered.update(page.text("#tissue .hovertext"))
    assert hovered == set(LABELS)
    assert page.js("typeof ran") == "undefined"
    assert (
        page.text("main a:not(.modebar-btn, [href='#scores']), main img, main i, main script") == []
    )

    page.js("find('#legend button').click()")
    page.settle()
    assert set(trace(page, "tissue", "marker.color", -1)) == {PALETTE[0]}
    assert "lacks WebGL" in page.text("#warnings")[0]


def test_a_bare_run_in_3d_and_the_policy(browser, bare_report, bare_model):
    page = browser.open(bare_report)
    page.press("#solid input", *END)
    rows_in(points(page, "solid", "xyz"), bare_model.predict(1).obsm["spatial"])
    factors = bare_model.growth(0)["factor"]
    rows = rows_in(
        points(page, "growth"), bare_model.predict(0).obsm["spatial"][:, page.js("report.plane")]
    )
    np.testing.assert_allclose(
        trace(page, "growth", "marker.color"), np.log2(factors.iloc[rows]), atol=1e-3
    )
    assert page.text("#growth td") == ["all cells", "80", "× 3.00"]
    assert "--hold-out" in page.text("#contest")[0]
    assert "--label-key" in page.text("#transitions")[0]
    assert "--align none" in page.text("#alignment")[0]
    assert "not scored" in page.text("#verdict")[0]
    assert sorted(page.text("#colour option"))[:-1] == [f"latent {k}" for k in (1, 2, 3, 4)]

    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        url = f"http://127.0.0.1:{server.getsockname()[1]}/"
        refused = page.js(f"""new Promise((done) => {{
          addEventListener("securitypolicyviolation", (event) => done(event.effectiveDirective));
          fetch("{url}", {{ mode: "no-cors" }}).catch(() => {{}});
        }})""")
        assert refused == "connect-src"
        with pytest.raises(BlockingIOError):
            server.accept()
    page.js("document.body.append(element('script', {}, 'ran = 1'))")
    assert page.js("typeof ran") == "undefined"


def test_a_sweep_has_its_heat_map_and_its_scores(browser, quick_fit, tmp_path):
    data, options = tpd.simulate("tissue", cells=60), {"features": "X", "align": "none"}
    sweep = tpd.sweep(data, out=tmp_path, eta=[1], lam=[1, 10], **quick_fit.keywords | options)
    page = browser.open(write_report(sweep.path), first=NO_WEBGL)
    assert page.js("find('#sweep img').naturalWidth") == imread(tmp_path / "heatmap.png").shape[1]
    listed = [float(text) for text in page.text("#sweep td:nth-child(2)")]
    assert listed == list(sweep.table["lam"])
    assert page.text("#verdict li")[0] == sweep.notes[0]
    assert sweep.notes[0] in " ".join(repr(sweep).split())
    expected = [row["discrepancy"] for row in (sweep.table.iloc[0], *sweep.baselines.values())]
    np.testing.assert_allclose([float(c[0]) for c in score_row(page, 1)], expected, rtol=5e-3)
    assert "%" in score_row(page, 3)[0][0]
