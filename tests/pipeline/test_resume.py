import json
import resource
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tpdate_dist as tpd
from tests.same import assert_same
from tpdate_dist.execution.engine import Engine
from tpdate_dist.inputs.open import open_inputs
from tpdate_dist.interface.settings import Settings
from tpdate_dist.lagrangians import Fusion
from tpdate_dist.pipeline.aligning import align
from tpdate_dist.pipeline.couple import begin_coupling
from tpdate_dist.pipeline.prepare import prepare
from tpdate_dist.pipeline.train import couple_and_train
from tpdate_dist.pipeline.workplace import Workplace
from tpdate_dist.runs.run import Run
from tpdate_dist.store import lock, storage


def records(folder):
    found = {path.parent.name: path.read_text() for path in folder.glob("*/stage.json")}
    assert len(found) == 5
    return {name.partition("-")[0]: (name, text) for name, text in found.items()}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("change", "redone"),
    [
        ({"hold_out": ["0.5"], "chunk_cells": 64, "workers": 2}, ""),
        ({"steps": 21}, "train"),
        ({"lam": 0}, "couple train"),
        ({"preset": "paper"}, "couple train"),
        ({"modalities": {"features": (2, 0)}}, "couple train"),
        ({"seed": 1}, "align couple train"),
        ({"scale": "none"}, "prepare measured align couple train"),
    ],
)
def test_changed_settings_redo_only_what_they_touch(fit_tissue, tissue_folder, change, redone):
    before = records(tissue_folder)
    fit_tissue(out=tissue_folder, **change)
    after = records(tissue_folder)
    assert {name for name in after if after[name] != before[name]} == set(redone.split())


def test_no_engine_starts_when_nothing_is_left_to_do(fit_tissue, tissue_folder):
    with pytest.raises(tpd.InputError, match="`workers`"):
        fit_tissue(out=tissue_folder, workers=10**6, steps=21)
    assert fit_tissue(out=tissue_folder, workers=10**6).times == (0, 1)


def test_held_out_values_change_nothing_that_is_fitted(quick_fit, embryo):
    other, held = embryo.copy(), (embryo.obs["stage"] == "E10.5").to_numpy()
    other.X[held] = np.random.default_rng(1).poisson(np.arange(1, 21) * 9, (held.sum(), 20))
    other.obsm["spatial"][held] *= -3
    options = {"time_key": "stage", "hold_out": ["E10.5"], "n_genes": 12, "n_pcs": 5}
    with pytest.warns(tpd.TpdateWarning, match="units seem to differ"):
        models = [quick_fit(adata, **options) for adata in (embryo, other)]
    first, second = (Run.load(model.path) for model in models)
    assert first.aligned.summary == second.aligned.summary
    assert first.coupled.summary == second.coupled.summary
    assert_array_equal(first.plan(0).toarray(), second.plan(0).toarray())
    assert_same(*(model.predict([9.5, 10.5], genes=True) for model in models))
    scores = [model.evaluate(metrics=["fused_w2"])["fused_w2"][0] for model in models]
    assert scores[1] > 2 * scores[0]


def test_an_interrupted_coupling_keeps_its_finished_pairs(tissue, tmp_path):
    settings, engine = Settings(features="X", align="none"), Engine("local", 1)
    place = Workplace(str(tmp_path), lambda: engine)
    prepared = prepare(place, settings, open_inputs(tissue, settings))
    aligned = align(place, settings, prepared)

    def couple(place):
        return begin_coupling(place, settings, prepared, aligned).run(place)

    def interrupt(update):
        if list(tmp_path.glob("couple-*/0/plan/convergence.json")):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        couple(Workplace(place.root, place.engine, interrupt))
    assert not list(tmp_path.glob("couple-*/stage.json"))
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("couple-*/0/**/*")}
    coupled = couple(Workplace(place.root, lambda: Engine("local", 2)))
    assert len(coupled.summary["solves"]) == 2
    assert {path: path.stat().st_mtime_ns for path in written} == written
    assert not storage.exists(coupled.path("scratch"))


def test_interrupted_training_resumes_to_the_same_model(tissue_model, tmp_path):
    done, seen = Run.load(tissue_model.path), []

    def train(progress):
        place = Workplace(str(tmp_path), lambda: Engine("local", 1), progress)
        return couple_and_train(place, done.settings, done.prepared, done.aligned)[1]

    def interrupt(update):
        if update.stage == "train" and update.done > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(interrupt)
    trained = train(seen.append)
    assert {update.stage for update in seen} == {"train"}
    assert min(update.done for update in seen if update.done) >= 0.5
    assert_same(tpd.Model(replace(done, trained=trained)).predict(0.5), tissue_model.predict(0.5))


def test_an_unconverged_plan_warns_each_time(fit_tissue, tissue_folder):
    for _ in range(2):
        with pytest.warns(tpd.TpdateWarning, match="from 0 to 1 has not converged.*`tolerance`"):
            fit_tissue(out=tissue_folder, rounds=1, tolerance=1e-12, lam=1e4)


def test_a_full_disk_leaves_the_earlier_model(fit_tissue, tissue_model, tissue_folder):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    # Room for the plan, but not for the network's weights.
    resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, limits[1]))
    try:
        with pytest.raises(tpd.TpdateError, match="disk or quota is full"):
            fit_tissue(out=tissue_folder, lam=0)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(list(tissue_folder.glob("couple-*/stage.json"))) == 2
    old = tpd.load(tissue_folder)
    assert_same(old.predict(0.5), tissue_model.predict(0.5))
    assert fit_tissue(out=tissue_folder, lam=0).predict(0.5).n_obs == 150
    with pytest.raises(tpd.InputError, match="Load it again"):
        old.predict(0.5)


def test_a_second_writer_is_refused(fit_tissue, tissue_folder):
    with lock.writing(str(tissue_folder)):
        before = contents(tissue_folder)
        with pytest.raises(tpd.InputError, match="Another command is writing"):
            fit_tissue(out=tissue_folder, steps=21)
        assert contents(tissue_folder) == before


@pytest.mark.parametrize(
    ("name", "out", "message"),
    [
        ("thesis.tex", "", "thesis.tex"),
        ("run.json", "", "another program"),
        ("a", "a", "is a file"),
    ],
)
def test_a_place_that_holds_something_else_is_left_alone(fit_tissue, tmp_path, name, out, message):
    (tmp_path / name).write_text("{}")
    with pytest.raises(tpd.InputError, match=message):
        fit_tissue(out=tmp_path / out)
    assert contents(tmp_path) == {tmp_path / name: b"{}"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"align": "mirror", "flip": {7: True}}, "no slice"),
        ({"align": "mirror", "flip": {0: True}}, "sets the frame"),
        ({"growth": True, "total_mass": {0: 1}}, "every fitted slice"),
        ({"lagrangian": "no_such_module:thing"}, "no_such_module"),
        ({"lagrangian": Fusion(1, 1), "method": "ot-cfm"}, "Drop `lagrangian`"),
        ({"stepps": 3}, "Did you mean 'steps'"),
    ],
)
def test_bad_options_are_refused_before_a_folder_is_made(fit_tissue, tmp_path, options, message):
    with pytest.raises(tpd.InputError, match=message):
        fit_tissue(out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def rewrite(folder, change):
    manifest = json.loads((folder / "run.json").read_text())
    change(manifest)
    (folder / "run.json").write_text(json.dumps(manifest))


def test_a_newer_format_is_neither_read_nor_overwritten(fit_tissue, tissue_folder):
    rewrite(tissue_folder, lambda manifest: manifest.update(version=99))
    before = contents(tissue_folder)
    for use in (tpd.load, lambda folder: fit_tissue(out=folder)):
        with pytest.raises(tpd.InputError, match=r"format 99.*Upgrade"):
            use(tissue_folder)
    assert contents(tissue_folder) == before


def test_loading_stays_inside_the_folder(tissue_folder, tmp_path):
    (inside,) = tissue_folder.glob("train-*")
    inside.symlink_to(inside.rename(tmp_path / inside.name))
    with pytest.raises(tpd.InputError, match="leads out"):
        tpd.load(tissue_folder)
    inside.unlink()
    rewrite(tissue_folder, lambda m: m["stages"]["train"].update(folder=f"../{inside.name}"))
    with pytest.raises(tpd.InputError, match=r"train stage .* is missing or damaged"):
        tpd.load(tissue_folder)


def test_only_a_fit_imports_the_users_lagrangian(fit_tissue, tissue_folder, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    stages = []
    for lam in (1, 20):
        source = f"from tpdate_dist.lagrangians import Fusion\nmine = Fusion(1, {lam})\n"
        (tmp_path / "lab_forces.py").write_text(source)
        fit_tissue(out=tissue_folder, lagrangian="lab_forces:mine")
        del sys.modules["lab_forces"]
        stages.append(records(tissue_folder)["couple"][0])
    assert stages[0] != stages[1]
    assert len(tpd.load(tissue_folder).evaluate()) == 5
    assert "lab_forces" not in sys.modules
