"""The same graphs of units on threads and on Ray."""

import logging
import os
import threading
import time
import weakref
from functools import partial

import numpy as np
import pytest

from tests.execution.running import die
from tests.processes import wait_until
from tpdate_dist.execution.engine import Engine
from tpdate_dist.execution.executor import Threads, execute
from tpdate_dist.interface.errors import TpdateError, TpdateWarning
from tpdate_dist.interface.progress import Update, ignore
from tpdate_dist.units import Unit, slot


@pytest.fixture(params=["local", "ray"])
def engine(request):
    if request.param == "ray":
        request.getfixturevalue("ray_cluster")
    return Engine(request.param, 2, embedded=True)


def unit(call, *after, stage="test", **options):
    return Unit(stage, "a unit", call, after, **options)


def test_a_unit_gets_the_results_of_those_before_it(engine):
    two, three = unit(lambda: 2), unit(lambda: 3, kind="driver")
    power = unit(pow, two, three)
    assert list(engine.run([unit(divmod, power, three), two, power])) == [(2, 2), 2, 8]
    assert len(engine.ran["test"]) == 4


def test_a_later_stage_does_not_wait_for_the_whole_of_an_earlier_one(engine, tmp_path):
    """The second pair can end only once the first pair's network has been trained."""
    trained = tmp_path / "trained"
    pairs = [unit(int, stage="couple"), unit(partial(wait_until, trained.exists), stage="couple")]
    networks = [unit(lambda _: trained.touch(), own, stage="train") for own in pairs]
    updates = []
    list(engine.run(networks, updates.append))
    shown = [(update.stage, update.done) for update in updates if not update.behind]
    assert shown == sorted(shown)
    assert {("couple", 1), ("train", 1)} <= set(shown)
    assert any(update.behind for update in updates)


def test_what_an_earlier_unit_waits_for_goes_first():
    order = []
    pairs = [unit(partial(order.append, f"pair {k}")) for k in (0, 1)]
    networks = [unit(lambda _, k=k: order.append(f"network {k}"), pairs[k]) for k in (0, 1)]
    list(Engine("local", 1).run(networks))
    assert order == ["pair 0", "network 0", "pair 1", "network 1"]


@pytest.mark.parametrize(("options", "most"), [({}, 4), ({"width": 2}, 2), ({"memory": 3}, 3)])
def test_units_keep_within_the_cpus_and_the_memory(options, most):
    running, peaks, together = set(), [], threading.Barrier(most, timeout=60)

    def work(k):
        running.add(k)
        together.wait()
        time.sleep(0.01)
        peaks.append(len(running))
        running.remove(k)

    units = [unit(partial(work, k), **options) for k in range(12)]
    list(execute(units, Threads(cpus=4, memory=10), ignore, ignore))
    assert max(peaks) == most


def test_a_result_is_dropped_once_it_has_been_used():
    seen = []

    def make():
        seen.append(weakref.ref(values := np.zeros(3)))
        return values

    last = unit(lambda _: seen[0]() is None, unit(len, unit(make)))
    assert list(Engine("local", 1).run([last])) == [True]


def test_progress_and_notes_reach_the_caller(engine, caplog):
    def work():
        logging.getLogger("tpdate_dist").info("a note of %d%%", 5)
        slot().progress(Update("any", 1, 4, {"loss": 7}))

    updates, first = [], unit(work)
    with caplog.at_level(logging.INFO, "tpdate_dist"):
        list(engine.run([unit(lambda _: None, first, weight=3)], updates.append))
    assert [update.done for update in updates] == [0, 1 / 16, 1 / 4, 1]
    assert (updates[1].stage, updates[1].values) == ("test", {"loss": 7})
    assert caplog.messages == ["a note of 5%"]


def test_after_a_failure_no_unit_writes_on(engine, tmp_path):
    file = tmp_path / "count"

    def write():
        while True:
            with file.open("a") as lines:
                lines.write("x")
            slot().progress(Update("test", 0, 1))
            time.sleep(0.01)

    def fail():
        wait_until(file.exists)
        raise TpdateError("no")

    with pytest.raises(TpdateError, match=r"^no$"):
        list(engine.run([unit(write), unit(fail)]))
    written = file.read_text()
    time.sleep(0.3)
    assert file.read_text() == written


def test_a_unit_whose_worker_dies_is_run_again(ray_cluster, tmp_path):
    with pytest.warns(TpdateWarning, match="worker died during a unit"):
        assert list(Engine("ray", 1).run([unit(partial(die, tmp_path, 1))])) == ["done"]


@pytest.mark.slow
def test_a_unit_that_keeps_killing_its_worker_is_reported(ray_cluster, tmp_path):
    with pytest.warns(TpdateWarning), pytest.raises(TpdateError, match=r"lost 4 times.*memory"):
        list(Engine("ray", 1).run([unit(partial(die, tmp_path, 9))]))
    assert len(os.listdir(tmp_path)) == 4


@pytest.fixture
def hold(ray_cluster):
    """Takes some of the four CPUs, as another job would, and gives a way to let them go."""
    import ray
    from ray.util.placement_group import placement_group, remove_placement_group

    groups = []

    def take(cpus):
        groups.append(placement_group([{"CPU": cpus}]))
        assert groups[-1].wait(60)
        wait_until(lambda: ray.available_resources().get("CPU", 0) == 4 - cpus)
        return partial(remove_placement_group, groups[-1])

    yield take
    for group in groups:
        remove_placement_group(group)
    wait_until(lambda: ray.available_resources().get("CPU") == 4)


@pytest.mark.parametrize("kind", ["actors", "threads"])
def test_on_a_busy_cluster_a_wide_unit_takes_what_is_free(hold, kind):
    hold(1)
    engine = Engine("ray", 4)
    assert engine.room().cpus == 3
    assert list(engine.run([unit(lambda: slot().width, width=4, kind=kind)])) == [3]
    assert engine.ran["test"][0].width == 3


def test_with_no_free_cpu_the_job_says_what_it_awaits_and_then_goes_on(hold, caplog, monkeypatch):
    monkeypatch.setattr("tpdate_dist.execution.runtime.tasks._FIRST_NOTE_SECONDS", 0)
    release = hold(4)
    watcher = threading.Thread(target=lambda: (wait_until(lambda: caplog.messages), release()))
    watcher.start()
    assert list(Engine("ray", 4).run([unit(lambda: "ran")])) == ["ran"]
    watcher.join()
    (note,) = caplog.messages
    assert "Waiting for a CPU, as other jobs hold all 4" in note
