import time

import numba
import pytest

import tpdate_dist as tpd
from tpdate_dist.interface import bars
from tpdate_dist.interface.bars import Pace, progress_bars
from tpdate_dist.interface.progress import Update
from tpdate_dist.store import storage


def show(quiet):
    with progress_bars(quiet) as progress:
        for stage in ("couple", "train"):
            for done in (*range(1001), 1000):
                progress(Update(stage, done, 1000, {"row_error": 0.25}))


def test_a_log_gets_whole_lines_and_few_of_them(capsys):
    show(quiet=False)
    out, err = capsys.readouterr()
    assert out == ""
    assert "\r" not in err
    assert len(err.splitlines()) <= 6
    finished = [line for line in err.splitlines() if "100%" in line]
    assert [line.split()[0] for line in finished] == ["couple", "train"]
    assert finished[0].endswith(", row error 0.25")
    assert "left" not in finished[0]


def test_quiet_shows_nothing(capsys):
    show(quiet=True)
    assert capsys.readouterr() == ("", "")


@pytest.fixture
def shown_until(capsys, monkeypatch):
    """Waits, sending no update, for a line with the text. Returns all lines up to it."""
    monkeypatch.setattr(bars, "_SECONDS_BETWEEN_LINES", 0.02)

    def wait(text):
        shown, deadline = "", time.monotonic() + 60
        while text not in shown:
            assert time.monotonic() < deadline, shown
            time.sleep(0.02)
            shown += capsys.readouterr().err
        return shown

    return wait


def test_a_long_last_step_keeps_its_clock_running_below_100(shown_until):
    with progress_bars(quiet=False) as progress:
        for done in (0, 0.5, 0.9999):
            progress(Update("couple", done, 1))
        shown = shown_until("99%") + shown_until("99%")
    assert "100%" not in shown
    assert "left" not in shown


def test_compiling_is_shown_while_it_lasts(shown_until):
    with progress_bars(quiet=False) as progress:
        progress(Update("couple", 0, 1))
        assert numba.njit(lambda x: x + 1)(1) == 2
        shown_until("compiling")
        progress(Update("couple", 0.25, 1))
        shown_until("25%")  # This drawing has taken note that the compiling is over.
        progress(Update("couple", 0.5, 1))
        assert "compiling" not in shown_until("50%").splitlines()[-1]


def test_the_estimate_leaves_out_the_start_and_ends_when_overdue():
    pace = Pace()
    # A minute of start-up, and a run that resumes half way.
    for now, done in ((0, 0), (60, 500), (60.001, 501)):
        pace.note(Update("train", done, 1000, even=True), now)
        assert pace.left(now) is None
    pace.note(Update("train", 600, 1000, even=True), 70)
    assert pace.left(70) == pytest.approx(40)
    assert pace.left(100) == pytest.approx(10)
    assert pace.left(111) is None


def test_uneven_work_gets_no_estimate():
    pace = Pace()
    for done in range(9):
        pace.note(Update("couple", done, 10), 10 * done)
    assert pace.left(80) is None


def test_a_fit_calls_no_stage_finished_before_its_results_are_written(quick_fit, monkeypatch):
    events, write = [], storage.write_array
    monkeypatch.setattr(bars._Bars, "show", lambda _, update: events.append(update))
    monkeypatch.setattr(
        storage, "write_array", lambda *a, **k: events.append("write") or write(*a, **k)
    )
    quick_fit(tpd.simulate("tissue", cells=60), features="X", steps=2, growth=True, quiet=False)
    for stage in ("couple", "train"):
        own = [k for k, event in enumerate(events) if getattr(event, "stage", "") == stage]
        shares = [events[k].done / events[k].total for k in own]
        assert shares == sorted(shares)
        assert (shares[0], shares[-1]) == (0, 1)
        assert shares[-2] < 1
        assert "write" in events[own[0] : own[-1]]
