import json
from types import SimpleNamespace

import numpy as np
import pytest

from tests.tuning.looks import finished
from tpdate_dist.tuning.options import SweepOptions
from tpdate_dist.tuning.search import open_search
from tpdate_dist.tuning.trial import Outcome


def test_the_search_closes_in_on_the_lowest_score_that_keeps_the_variance(tmp_path):
    study = SimpleNamespace(root=str(tmp_path), fingerprint="bowl")
    axes = {"eta": (0.01, 100), "lam": (0.0,)}
    options = SweepOptions(search="optuna", trials=40, objective="fused_w2")
    search = open_search(study, options, axes, seed=0)
    tried = []
    while trial := search.next():
        # The score falls all the way, but above η = 1 only by losing variance.
        x = np.log10(trial.eta)
        scores = [{"fused_w2": 5 - x, "variance_ratio": 0.9 - x / 10}]
        reports = [{"probe": True, "scores": scores}]
        status = "finished" if search.promising(trial, reports) else "stopped"
        search.close(Outcome(trial, status, reports))
        tried.append(x)
    assert len(set(tried)) == 40
    assert -0.5 < np.median(tried[20:]) < 0.1


@pytest.mark.slow
def test_poor_trials_stop_early_and_a_resume_goes_on_from_the_finished_ones(sweep, tmp_path):
    root = tmp_path / "sweep"
    # With this seed η = 65 comes first, and then η = 0.1, whose plan ignores the positions.
    options = {"search": "optuna", "eta": [0.01, 1000], "lam": 0, "steps": 400, "seed": 10}
    first = sweep(trials=3, **options).table
    before = finished(root / "trials")
    table = sweep(trials=5, repeats=2, **options).table
    assert before.items() < finished(root / "trials").items()
    assert set(first["eta"]) < set(table["eta"])
    assert table["eta"].between(0.01, 1000).sum() == 5
    assert set(zip(table["status"], table["seeds"], strict=True)) == {
        ("finished", 2),
        ("stopped", 0),
    }

    for eta in table["eta"][table["status"] == "stopped"]:
        (losses,) = root.glob(f"trials/eta{eta}_*/train-*/losses/zarr.json")
        assert json.loads(losses.read_text())["shape"] == [80]

    unbroken = sweep(out=tmp_path / "unbroken", trials=5, **options).table
    assert dict(unbroken[["eta", "status"]].values) == dict(table[["eta", "status"]].values)
