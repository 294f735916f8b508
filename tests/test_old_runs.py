"""Run folders of every released format must keep loading and predicting what they did."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import anndata
import numpy as np
import pytest

import tpdate_dist as tpd
from tpdate_dist.pipeline import train
from tpdate_dist.store.manifest import COMPARISON, RUN, SWEEP

FORMATS = Path(__file__).parent / "old_runs"


@pytest.mark.parametrize("version", range(1, RUN.version + 1))
def test_a_stored_run_predicts_the_same_values(version):
    model = tpd.load(FORMATS / f"format-{version}")
    wanted = json.loads((FORMATS / f"format-{version}.json").read_text())
    predicted = model.predict(0.25, source="earlier", genes=True)

    assert list(predicted.obs["source_cell"]) == wanted["source_cell"]
    assert list(predicted.obs["cell_type"]) == wanted["cell_type"]
    np.testing.assert_allclose(predicted.obsm["spatial"], wanted["spatial"], atol=1e-4)
    np.testing.assert_allclose(predicted.X, wanted["X"], atol=1e-3)
    np.testing.assert_allclose(predicted.obs["mass"], wanted["mass"], rtol=1e-4)
    assert list(model.coupling(0, 1).argmax(axis=1)) == wanted["partner"]


@pytest.mark.parametrize("version", range(1, RUN.version + 1))
def test_opening_a_stored_run_writes_nothing(version, tmp_path):
    def stamps():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}

    out = shutil.copytree(FORMATS / f"format-{version}", tmp_path / "run")
    before, model = stamps(), tpd.load(out)
    assert len(model.alignment) == 1
    assert model.predict(0.25).n_obs > 0
    assert stamps() == before


def test_format_1_says_that_counts_and_discrepancy_need_a_new_fit(tmp_path):
    model = tpd.load(shutil.copytree(FORMATS / "format-1", tmp_path / "run"))
    with pytest.raises(tpd.InputError, match="needs a new fit"):
        model.predict(0.25, counts=True)
    with pytest.raises(tpd.InputError, match="Fit again"):
        model.evaluate(metrics=["discrepancy"])
    scores = model.evaluate()
    assert "discrepancy" not in scores
    assert "Fit again" in scores.attrs["verdict"][-1]
    assert tpd.load(model.path).evaluate().equals(scores)


def test_format_2_gives_counts_without_its_input():
    measured = anndata.read_h5ad(FORMATS / "slices.h5ad")
    found = tpd.load(FORMATS / "format-2").predict(1, counts=True)
    assert (found.X != measured[measured.obs["time"] == 1].X).nnz == 0


def stored(kind, version, tmp_path):
    """A copy of the folder, the options that made it, and what it gave then."""
    out = shutil.copytree(FORMATS / f"{kind}-{version}", tmp_path / kind)
    options = {"out": out, "hold_out": 0.5, "label_key": "cell_type", "n_pcs": 4, "steps": 30}
    options |= {"engine": "local", "tracking_uri": "none", "quiet": True}
    return options, json.loads((FORMATS / f"scores-{version}.json").read_text())


def fits(folder):
    return sorted(path.name for stage in ("couple", "train") for path in folder.rglob(f"{stage}-*"))


@pytest.mark.parametrize("version", range(1, SWEEP.version + 1))
def test_a_stored_sweep_opens_and_resumes_without_a_new_trial(version, tmp_path):
    options, wanted = stored("sweep", version, tmp_path)
    best = tpd.load(options["out"] / "best").predict(0.25)
    assert best.n_obs == len(wanted["best"]["source_cell"])

    before = fits(options["out"])
    found = tpd.sweep(FORMATS / "slices.h5ad", eta=[10], lam=[10], **options)
    assert set(wanted["sweep"][0]) <= set(found.table)
    assert found.table[["eta", "lam", "status"]].to_numpy().tolist() == [[10, 10, "finished"]]
    assert fits(options["out"]) == before


@pytest.mark.parametrize("version", range(1, COMPARISON.version + 1))
def test_a_stored_comparison_keeps_its_fits_and_is_scored_again(version, tmp_path):
    options, wanted = stored("comparison", version, tmp_path)
    before = fits(options["out"])
    found = tpd.compare(FORMATS / "slices.h5ad", methods=["tpdate"], seeds=1, **options)
    assert fits(options["out"]) == before
    for new, old in zip(found.attrs["scores"], wanted["comparison"], strict=True):
        assert set(new) == set(old) | ({"coherence"} if version > 1 else set())
        if new["method"].startswith("copy"):
            assert new["expression_w2"] == pytest.approx(old["expression_w2"], rel=1e-6)
            assert version == 1 or new["discrepancy"] > old["discrepancy"]


@pytest.mark.parametrize("version", [1, 2])
def test_a_folder_begun_in_format_1_goes_on_training_as_that_did(version, tmp_path, monkeypatch):
    """Also once a fit has raised its version."""
    jobs, network_units = [], train.network_units

    def briefly(stage, engine, job, *more, **named):
        jobs.append(job)
        short = replace(job, options=replace(job.options, steps=2))
        return network_units(stage, engine, short, *more, **named)

    monkeypatch.setattr(train, "network_units", briefly)
    options = stored("format", version, tmp_path)[0] | {"steps": None, "hold_out": ()}
    for eta in (1, 2):
        tpd.fit(FORMATS / "slices.h5ad", eta=eta, **options)
    wanted = {1: (3000, 1, 0.002), 2: (1000, 2, 0.00012)}[version]
    found = [(job.options.steps, len(job.networks), job.options.rate(0)) for job in jobs]
    assert found == [pytest.approx(wanted)] * 2

    options = stored("sweep", version, tmp_path)[0]
    tpd.sweep(FORMATS / "slices.h5ad", eta=[10, 20], lam=[10], **options)
    options = stored("comparison", version, tmp_path)[0]
    tpd.compare(FORMATS / "slices.h5ad", methods=["ot-cfm"], seeds=1, **options)
    assert {job.options.one_network for job in jobs} == {version == 1}


def test_the_papers_preset_of_format_1_opens_though_it_left_out_its_zeros():
    found = tpd.load(FORMATS / "format-1-paper").trajectories(0, at=0.25).obsm["spatial"][:5]
    wanted = json.loads((FORMATS / "format-1-paper.json").read_text())["spatial"]
    np.testing.assert_allclose(found, wanted, atol=1e-4)


def test_a_run_of_format_1_keeps_its_plans_when_it_gains_its_counts(tmp_path):
    options = stored("format", 1, tmp_path)[0]
    options["out"] = shutil.copytree(FORMATS / "format-1-default", tmp_path / "default")
    before = fits(options["out"])
    assert tpd.fit(FORMATS / "slices.h5ad", **options).predict(0.25, counts=True).n_vars > 0
    assert fits(options["out"]) == before
