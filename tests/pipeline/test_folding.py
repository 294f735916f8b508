"""A plan keeps its tissue's handedness, and a flow that does not is named."""

import numpy as np
import pytest

import tpdate_dist as tpd
from tpdate_dist.metrics.folds import FRACTIONS, folded_share, kept_width
from tpdate_dist.pipeline.folding import COLLAPSE

CELLS = np.random.default_rng(0).uniform(-1, 1, (600, 2)) * [2, 1]


def judged(end):
    stages = np.array([CELLS + u * (end - CELLS) for u in FRACTIONS])
    return kept_width(CELLS, stages[1], end), folded_share(CELLS, stages, end)


@pytest.mark.parametrize("matrix", [[[3, 0], [0, 1]], [[0.2, 0], [0, 0.2]], [[1, 0.8], [0, 1]]])
def test_growing_shrinking_and_shearing_are_no_folds(matrix):
    width, share = judged(CELLS @ np.array(matrix))
    assert width > 0.9
    assert share == 0


def test_a_mirror_image_is_flat_halfway_and_half_of_one_is_folded():
    assert judged(CELLS * [1, -1]) == pytest.approx((0, 1), abs=1e-6)
    width, share = judged(np.where(CELLS[:, :1] > 0, CELLS * [1, -1], CELLS))
    assert width == pytest.approx(0.5**0.5, abs=0.05)
    assert share == pytest.approx(0.5, abs=0.15)


def test_a_slice_that_lies_the_other_side_up_is_named(quick_fit, tmp_path):
    data = tpd.simulate("development", cells=300)
    first = data[data.obs["time"] == 1].copy()
    second = first.copy()
    second.obsm["spatial"] = first.obsm["spatial"] * [1, -1]
    options = {"times": [0, 1], "align": "none", "eta": 1e-3, "n_pcs": 10, "steps": 200}
    quick_fit([first, first], **options)
    for _ in ("fit", "resume"):
        with pytest.warns(tpd.TpdateWarning, match=f"{COLLAPSE}.*align='mirror'"):
            quick_fit([first, second], out=tmp_path, **options)


def test_a_plan_takes_tip_to_tip_once_the_bend_is_out(quick_fit):
    data = tpd.simulate("development", seed=2)
    options = {"hold_out": 0.5, "label_key": "fate", "steps": 1}
    bent, plain = (quick_fit(data, align=a, **options).transitions(0, 1) for a in ("keep", "none"))
    assert np.diag(bent).mean() > np.diag(plain).mean() + 0.04


def test_a_stiff_plan_is_no_mirror_image(quick_fit, monkeypatch):
    def handedness():
        model = quick_fit(ends, times=[0, 1], eta=1260, lam=126_000, align="none", steps=1)
        s, h = (own.obsm["spatial"] - own.obsm["spatial"].mean(axis=0) for own in ends)
        return np.sign(np.linalg.det(s.T @ (model.coupling(0, 1) @ h)))

    data = tpd.simulate("development")
    ends = [data[data.obs["time"] == time].copy() for time in (0, 1)]
    assert handedness() == 1
    monkeypatch.setattr("tpdate_dist.coupling.frank_wolfe.starts._WEAK", 1e9)
    assert handedness() == -1
