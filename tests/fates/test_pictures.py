"""The Sankey diagram, trends and the animation."""

import shutil
import subprocess
from itertools import pairwise

import numpy as np
import pytest
from PIL import Image, ImageSequence

import tpdate_dist as tpd
from tpdate_dist.cli import main
from tpdate_dist.figures.sankey import Flows
from tpdate_dist.report.flows import type_flows


def test_the_ribbons_are_the_plans(developed, development):
    flows = type_flows(developed._run, "cell_type", palette={"muscle": "red", "myoblast": "pink"})
    assert flows.names == ["muscle", "myoblast", "(all others)"]
    middle, last = (development.obs.query(f"time == {t}")["cell_type"] for t in (0.5, 1))
    plan = developed.coupling(0.5, 1).toarray()
    assert flows.masses[1, 1, 0] == pytest.approx(
        plan[middle == "myoblast"][:, last == "muscle"].sum()
    )
    assert flows.shares[2, 0] == pytest.approx((last == "muscle").mean())
    np.testing.assert_allclose(flows.masses.sum(axis=1), flows.shares[1:], atol=1e-6)
    np.testing.assert_allclose(flows.masses.sum(axis=2), flows.shares[:-1], atol=1e-6)


def test_ribbons_do_not_cross_where_they_need_not():
    masses = np.zeros((1, 6, 6))
    masses[0, [0, 1, 2], [5, 3, 4]] = 1 / 3
    shares = np.vstack([masses[0].sum(axis=1), masses[0].sum(axis=0)])
    tops = Flows("", ["0", "1"], list("abcdef"), [], shares, masses, shares[:1]).tops
    np.testing.assert_allclose(tops[0, [0, 1, 2]], tops[1, [5, 3, 4]])


def test_the_figures_show_their_numbers(developed):
    (ax,) = tpd.pl.sankey(developed, [1, 0], label_key="fate").axes
    assert [text.get_text() for text in ax.get_xticklabels()] == ["0", "1"]
    assert {text.get_text() for text in ax.texts} == {"cartilage", "muscle", "neuron"}
    asked = 1, {"cell_type": "muscle"}, ["Myf5", "Myh3"]
    lines = [line.get_ydata() for line in tpd.pl.trends(developed, *asked).axes[0].lines]
    np.testing.assert_allclose(lines, developed.trends(*asked, at=developed.times).T)


def test_an_animation_changes_steadily_in_a_fixed_frame(developed, tmp_path):
    with Image.open(tpd.pl.animation(developed, tmp_path / "a.gif", frames=21)) as film:
        frames = np.array([np.asarray(own.convert("RGB")) for own in ImageSequence.Iterator(film)])
    assert len(frames) == 21
    key = frames[:, :, -frames.shape[2] // 5 :]
    assert (key == key[0]).all()
    assert (key[0] != 255).any()
    assert (frames[:, 0, 0] == 255).all()
    # No jump at the measured slice in the middle, nor anywhere else.
    changes = [np.abs(b.astype(int) - a).mean() for a, b in pairwise(frames)]
    assert max(changes) < 1.5 * np.median(changes)


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")
def test_an_mp4_has_every_frame(developed, tmp_path):
    out = tpd.pl.animation(developed, tmp_path / "a.mp4", color="Myf5", frames=5)
    decode = ["ffmpeg", "-i", out, "-s", "2x2", "-f", "rawvideo", "-pix_fmt", "gray", "-"]
    assert len(subprocess.run(decode, capture_output=True, check=True).stdout) == 5 * 4


@pytest.mark.parametrize(
    ("arguments", "out", "message"),
    [
        ("sankey --label-key fate", "a.svg", None),
        ("trends --time 1 --cells fate=muscle --genes Myf5", "a.pdf", None),
        ("animation --frames 2 --color Myf5", "a.gif", None),
        ("sankey", "a.png", "--label-key"),
        ("sankey --label-key fate --times 1", "a.png", "two fitted slices"),
        ("sankey --label-key fate", "a.gif", "End --out in .png"),
        ("animation", "a.avi", "End --out in .gif or .mp4"),
        ("animation", "a.mp4", "needs the program ffmpeg"),
        ("animation --frames 1", "a.gif", "Give 2 or more"),
        ("animation --color Myf6", "a.gif", "'Myf6' is not among"),
    ],
)
def test_the_command(developed, tmp_path, capsys, monkeypatch, arguments, out, message):
    monkeypatch.setenv("PATH", "")
    picture, *rest = arguments.split()
    status = main(["plot", picture, developed.path, "--out", str(tmp_path / out), *rest])
    assert (status, (tmp_path / out).exists()) == ((2, False) if message else (0, True))
    assert (message or "") in capsys.readouterr().err
