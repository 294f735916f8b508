"""The 3D view of a depth series, in a browser."""

import shlex

import numpy as np
import pytest
from anndata import AnnData

from tests.report.test_browser import points, trace
from tpdate_dist.anatomy.plane import Plane
from tpdate_dist.cli import build_parser


@pytest.fixture(scope="module")
def depth_report(quick_fit, tmp_path_factory):
    """Three sections of 800 × 400 µm, 0.1 mm apart, with one type to the left and one right."""
    positions = np.random.default_rng(0).uniform(0, [800, 400], (900, 2))
    right = (positions[:, 0] > 400).astype(int)
    adata = AnnData(np.eye(2)[right], obsm={"spatial": positions})
    adata.obs["time"], adata.obs["side"] = np.repeat([0.1, 0.2, 0.3], 300), right.astype(str)
    model = quick_fit(adata, features="X", label_key="side", axis="depth", align="none")
    return model.report(tmp_path_factory.mktemp("depth") / "report.html")


def slide(page, **values):
    for name, value in values.items():
        control = f"find('#solid input[name={name}]')"
        page.js(f"{control}.value = {value}; {control}.dispatchEvent(new Event('input'))")
    page.settle()
    page.js("new Promise((done) => setTimeout(done))")


def sides(page):
    """The length of each axis in the data, and on the screen."""
    scene = page.js("find('#solid .plot').layout.scene")
    return np.array(
        [[np.ptp(scene[f"{a}axis"]["range"]), scene["aspectratio"][a]] for a in "xyz"]
    ).T


def test_a_depth_series_is_to_scale(browser, depth_report):
    page = browser.open(depth_report)
    data, screen = sides(page)
    np.testing.assert_allclose(screen, data / data.max())
    assert np.ptp(trace(page, "solid", "z")) == pytest.approx(200, rel=0.01)
    slide(page, scale=2000)
    data, screen = sides(page)
    assert np.ptp(trace(page, "solid", "z")) == pytest.approx(400, rel=0.01)
    np.testing.assert_allclose(screen, data / data.max())


def test_the_plane_moves_and_tilts_and_its_command_cuts_there(browser, depth_report):
    page = browser.open(depth_report)
    for position, side in ((0.2, "0"), (0.8, "1")):
        slide(page, position=position)
        assert set(trace(page, "cut", "text")) == {side}
    before = page.picture("#solid .plot")

    slide(page, position=0.5, tilt=30, turn=70)
    assert page.picture("#solid .plot") != before
    command = shlex.split(page.text("#cut code")[0].replace(" T ", " 10 "))
    args = build_parser().parse_args(command[1:])
    plane, corners = Plane.checked(args.point, args.normal), points(page, "solid", "xyz", 1)
    assert (args.depth_scale, plane.steepness) == ("1000", pytest.approx(0.5, abs=1e-5))
    np.testing.assert_allclose(plane.distances(corners), 0, atol=0.01)
    flat, window = corners @ plane.axes.T, page.js("find('#cut .plot').layout")
    shown = points(page, "cut")
    assert len(shown) > 50
    assert (shown > flat.min(axis=0) - 30).all()
    assert (shown < flat.max(axis=0) + 30).all()
    np.testing.assert_allclose(np.mean(window["xaxis"]["range"]), flat[:, 0].mean(), atol=0.01)
