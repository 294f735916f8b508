import numpy as np
import pytest
from scipy.stats import ttest_rel

import tpdate_dist as tpd
from tpdate_dist.figures.heatmap import heatmap_figure
from tpdate_dist.pipeline.folding import COLLAPSE
from tpdate_dist.tuning.options import SweepOptions
from tpdate_dist.tuning.ranking import rank
from tpdate_dist.tuning.trial import Outcome, Trial

BASELINES = [{"method": "pooled", "fused_w2": 5.5, "variance_ratio": 1.0}]


def outcome(eta, score, variance=1.0, seed=0, lam=1.0, status="finished"):
    scores = [{"fused_w2": score, "variance_ratio": variance}]
    report = {"probe": status == "stopped", "scores": scores, "warnings": []}
    return Outcome(Trial(eta, lam, seed), status, [report])


def ranked(*outcomes):
    return rank(
        outcomes, BASELINES, SweepOptions(objective="fused_w2"), {"eta": (1, 2, 3), "lam": (1,)}
    )


def test_collapse_is_not_rewarded():
    found = ranked(outcome(1, 4.0, 0.6), outcome(2, 6.0, 0.95), outcome(3, 5.8, 0.9))
    assert found.table["eta"].tolist() == [3, 2, 1]
    assert found.table["eligible"].tolist() == [True, True, False]
    assert found.table["best"].tolist() == [True, False, False]
    text = " ".join(found.notes)
    assert "1 setting(s) score lower" in text
    assert "optimistic" in text
    assert found.notes[0] == (
        "The best setting is worse than the best baseline, pooling both neighbours "
        "(fused W₂ 5.8 against 5.5)."
    )
    assert "eta is the largest of the grid" in text


def test_a_fold_of_the_short_probe_does_not_count_once_the_full_training_has_none():
    mended = outcome(1, 4.0)
    mended.reports.insert(0, mended.reports[0] | {"probe": True, "warnings": [COLLAPSE]})
    assert ranked(mended, outcome(2, 6.0)).table["eta"].tolist() == [1, 2]


def test_a_setting_that_folds_the_tissue_is_never_picked():
    folded = outcome(1, 4.0)
    folded.reports[0]["warnings"].append(f"It folds, {COLLAPSE}.")
    found = ranked(folded, outcome(2, 6.0, 0.5), outcome(3, 7.0))
    assert found.table["eta"].tolist() == [3, 2, 1]
    assert found.table["eligible"].tolist() == [True, False, False]
    with pytest.raises(tpd.TpdateError, match="Every setting"):
        ranked(folded, outcome(2, 3.0, status="stopped"))


@pytest.mark.parametrize(("margin", "noise"), [(0.004, "beyond noise"), (0.006, "may be noise")])
def test_the_verdict_weighs_the_lead_against_the_intervals(margin, noise):
    def record(value, **more):
        ends = {"discrepancy_low": value - margin, "discrepancy_high": value + margin}
        return {"discrepancy": value, "fused_w2": 1, "variance_ratio": 1} | ends | more

    report = {"probe": False, "scores": [record(0.01), record(0.03)], "warnings": []}
    baselines = [record(0.2, method="pooled"), record(0.03, method="copy-later")]
    trial = Outcome(Trial(1, 1, 0), "finished", [report])
    lead = rank([trial], baselines, SweepOptions(objective="discrepancy"), {}).notes[0]
    assert "better than the best baseline, copying the later slice (discrepancy 0.02 " in lead
    assert noise in lead


def test_if_all_collapse_the_least_collapsed_is_taken():
    found = ranked(outcome(1, 4.0, 0.6), outcome(2, 5.0, 0.8))
    assert found.table["eta"].tolist() == [2, 1]
    assert "No setting keeps 0.9" in found.notes[1]


def test_one_seed_claims_nothing_about_noise():
    found = ranked(outcome(1, 1.0), outcome(2, 9.0))
    assert found.within_noise is None
    assert "noise was not measured" in found.notes[2]


def test_the_noise_statement_is_a_paired_t_test():
    rng, said = np.random.default_rng(0), []
    for _ in range(40):
        scores = rng.normal(5, 0.1, (2, 4)) + rng.normal(0, 1, 4) + [[0], [0.2]]
        found = ranked(*(outcome(k + 1, scores[k, s], seed=s) for k, s in np.ndindex(2, 4)))
        assert found.within_noise == (ttest_rel(*scores).pvalue > 0.05)
        assert ("within seed noise" in found.notes[2]) == found.within_noise
        said.append(found.within_noise)
    assert set(said) == {True, False}


def test_stopped_and_failed_trials_have_no_score():
    failed = Outcome(Trial(3, 1.0, 0), "failed", [], "out of luck")
    table = ranked(outcome(1, 0.1, status="stopped"), failed, outcome(2, 5.0)).table
    assert table["status"].tolist() == ["finished", "stopped", "failed"]
    assert table["fused_w2"].isna().tolist() == [False, True, True]
    with pytest.raises(tpd.TpdateError, match=r"None of the 1 trials finished.*out of luck"):
        ranked(failed)


def test_the_heat_map_puts_each_score_at_its_eta_and_lam():
    cells = {(eta, lam): eta + lam / 100 for eta in (1, 2, 3) for lam in (0, 10)}
    outcomes = [outcome(e, score, 0.5 if e == 1 else 1, lam=m) for (e, m), score in cells.items()]
    ax = heatmap_figure(ranked(*outcomes).table, "fused_w2", "", 0.9, grid=True).axes[0]
    lams, etas = (
        [float(label.get_text()) for label in labels]
        for labels in (ax.get_xticklabels(), ax.get_yticklabels())
    )
    drawn = {text.get_position(): float(text.get_text()) for text in ax.texts}
    assert {(etas[y], lams[x]): score for (x, y), score in drawn.items()} == cells
    assert {patch.get_y() for patch in ax.patches if patch.get_hatch()} == {-0.5}
    assert [patch.get_xy() for patch in ax.patches if not patch.get_fill()] == [(-0.5, 0.5)]
