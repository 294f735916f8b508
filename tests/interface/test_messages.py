import logging
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import tpdate_dist as tpd
from tpdate_dist.cli import main
from tpdate_dist.interface.errors import collecting_warnings, warn
from tpdate_dist.interface.messages import SETTINGS, Words, in_python, showing_notes, speaking


@pytest.mark.parametrize(
    ("flags", "python"),
    [
        ("--time-key is 3. Add --growth.", "`time_key` is 3. Add `growth=True`."),
        ("--growth is 3.", "`growth` is 3."),
        ("Use --align mirror if so", "Use `align='mirror'` if so"),
        ("Give --workers 2, or --times.", "Give `workers=2`, or `times`."),
        ("(--n-pcs, or drop --features)", "(`n_pcs`, or drop `features`)"),
        ("with --label-key 'a b'.", "with `label_key='a b'`."),
        ("with --time-map 'a=1' 'b c=2'.", "with `time_map={'a': 1, 'b c': 2}`."),
        ("Give pairs such as 'x=2,0'.", "Give pairs such as {'x': [2,0]}."),
        ("The slice's --seed is the cells' own", "The slice's `seed` is the cells' own"),
        ("Run the same tpdate fit again.", "Run the same `tpd.fit` again."),
    ],
)
def test_flags_become_keywords(flags, python):
    words = Words(SETTINGS, python=True)
    assert words(flags) == words(python) == python
    assert Words()(flags) == flags


@pytest.mark.parametrize(
    "text",
    [
        "/data/--seed/a--growth --seed.h5ad --seeded",
        """Its columns: '--seed', 'a --growth b', "it's --seed 3".""",
        "`ray job logs --address URL`, or pip install --upgrade ray",
    ],
)
def test_other_text_stays(text):
    assert Words(SETTINGS, python=True)(text) == text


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
    stored = "".join(path.read_text() for path in Path(tmp_path).glob("*/stage.json"))
    assert "--align mirror" in stored
    assert "align='" not in stored


def test_notes_are_reworded_and_recorded_warnings_are_not(caplog):
    @in_python
    def work():
        logging.getLogger("tpdate_dist").warning("Give %s.", "--n-pcs")
        with collecting_warnings() as kept:
            warn("Give --n-pcs.")
        return kept[0]

    before = warnings.showwarning
    assert work() == "Give --n-pcs."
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
        with speaking(Words(SETTINGS, python=python)), showing_notes(True):
            begun.set()
            both.wait()
            if earlier:
                earlier.result()
            logger.info("Add --growth.")
            return str(tpd.TpdateWarning("Add --growth.")), warnings.showwarning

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
