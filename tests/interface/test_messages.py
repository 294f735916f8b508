import json
import logging
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import tpdate_dist as tpd
from tpdate_dist.cli import main
from tpdate_dist.interface.errors import Command, Option, collecting_warnings, spelled, warn
from tpdate_dist.interface.messages import in_python, showing_notes, speaking


@pytest.mark.parametrize(
    ("named", "command", "python", "job"),
    [
        (Option("time_key"), "--time-key", "`time_key`", "`time_key`"),
        (Option("growth", True), "--growth", "`growth=True`", "`growth: true`"),
        (Option("align", "mirror"), "--align mirror", "`align='mirror'`", "`align: 'mirror'`"),
        (Option("workers", 2), "--workers 2", "`workers=2`", "`workers: 2`"),
        (Option("layer", "a ⟧"), "--layer 'a ⟧'", "`layer='a ⟧'`", "`layer: 'a ⟧'`"),
        (Option("flip", {"b c": 2}), "--flip 'b c=2'", "`flip={'b c': 2}`", "`flip: {'b c': 2}`"),
        (Option("", {"x": [2, 0]}), "'x=2,0'", "{'x': [2, 0]}", "{'x': [2, 0]}"),
        (Command("fit"), "tpdate fit", "`tpd.fit`", "tpdate fit"),
        (Command(), "command", "call", "command"),
    ],
)
def test_each_front_door_spells_an_option_its_own_way(named, command, python, job):
    message = json.loads(json.dumps(f"Use {named}."))
    for dialect, wanted in {"command": command, "python": python, "job": job}.items():
        assert spelled(spelled(message, "worker"), dialect) == f"Use {wanted}."


@pytest.mark.parametrize("text", ["/data/--seed 3", "run tpdate fit", "⟦a=b⟧", "⟦seed⟧"])
def test_other_text_stays(text):
    assert spelled(text, "python") == text


def test_the_callers_path_stays(tmp_path, monkeypatch):
    (folder := tmp_path / "tpdate fit --seed 3 again").mkdir()
    monkeypatch.chdir(folder)
    with pytest.raises(tpd.InputError) as raised:
        tpd.load(".")
    assert str(raised.value).startswith(f"{folder} has no")
    assert str(raised.value).endswith("the folder that `tpd.fit` wrote.")


def test_each_caller_gets_her_own_words(tmp_path, capsys):
    with pytest.raises(tpd.InputError, match="Add `search='optuna'`"):
        tpd.sweep("a.h5ad", out=tmp_path, trials=3)
    assert main(["sweep", "a.h5ad", "--out", str(tmp_path), "--trials", "3"]) == 2
    assert "Add --search optuna" in capsys.readouterr().err
    (job := tmp_path / "job.yaml").write_text("{inputs: a, out: b, command: sweep, trials: 3}")
    assert main(["run", str(job)]) == 2
    assert "Add `search: 'optuna'`" in capsys.readouterr().err


def test_a_warning_is_reworded_at_the_callers_line_and_stored_as_it_was(quick_fit, tmp_path):
    data = tpd.simulate("rotation", cells=100)
    data.obsm["spatial"][(data.obs["time"] == 1).to_numpy(), 0] *= -1
    with pytest.warns(tpd.TpdateWarning, match="align='mirror'") as caught:
        quick_fit(data[data.obs["time"] != 0.5].copy(), features="X", out=tmp_path, steps=1)
    assert {warning.filename for warning in caught} == {__file__}
    stored = "".join(str(json.loads(path.read_text())) for path in tmp_path.glob("*/stage.json"))
    assert "--align mirror" in spelled(stored, "command")
    assert "align='" not in stored


def test_notes_are_reworded_and_recorded_warnings_are_not(caplog):
    @in_python
    def work():
        logging.getLogger("tpdate_dist").warning("Give %s.", str(Option("n_pcs")))
        with collecting_warnings() as kept:
            warn(f"Give {Option('n_pcs')}.")
        return kept[0]

    before = warnings.showwarning
    assert spelled(work()) == "Give --n-pcs."
    assert caplog.messages == ["Give `n_pcs`."]
    assert warnings.showwarning is before


def global_state():
    logger = logging.getLogger("tpdate_dist")
    own = logger.level, list(logger.handlers), list(logger.filters)
    return warnings.showwarning, list(warnings.filters), own


def test_calls_that_overlap_keep_their_own_words_and_leave_no_trace(monkeypatch, capsys):
    """The first to begin is the first to end, which undoes any scheme of saving and restoring."""
    logger = logging.getLogger("tpdate_dist")
    monkeypatch.setattr(logger, "hasHandlers", lambda: False)
    begun, both = threading.Event(), threading.Barrier(2, timeout=60)

    def call(python, earlier=None):
        with speaking("python" if python else "job"), showing_notes(True):
            begun.set()
            both.wait()
            if earlier:
                earlier.result()
            logger.info(text := f"Add {Option('growth', True)}.")
            return str(tpd.TpdateError(text)), warnings.showwarning

    before = global_state()
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(call, True)
        begun.wait()
        second = pool.submit(call, False, first)
    texts = ["Add `growth=True`.", "Add `growth: true`."]
    assert [first.result(), second.result()] == [(text, before[0]) for text in texts]
    assert capsys.readouterr().err.splitlines() == texts
    assert global_state() == before


def test_predicting_from_several_threads(tissue_model):
    times = [0.1, 0.3, 0.6, 0.9] * 2
    alone = [tissue_model.predict(time).obsm["spatial"].tolist() for time in times]
    before = global_state()
    with ThreadPoolExecutor(4) as pool:
        together = [
            cells.obsm["spatial"].tolist() for cells in pool.map(tissue_model.predict, times)
        ]
    assert global_state() == before
    assert together == alone
