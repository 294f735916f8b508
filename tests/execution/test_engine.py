import os
import subprocess
import sys
import threading
import warnings

import pytest
import torch

from tests.execution.running import call_each
from tpdate_dist.execution.engine import MOST_WORKERS, Engine, choose_engine, open_engine
from tpdate_dist.interface.errors import InputError, TpdateError, TpdateWarning
from tpdate_dist.interface.settings import Settings
from tpdate_dist.numerics import machine


@pytest.fixture(params=["local", "ray"])
def engine(request):
    if request.param == "ray":
        request.getfixturevalue("ray_cluster")
    with open_engine(Settings(engine=request.param, workers=2), cells=10) as engine:
        yield engine


@pytest.mark.parametrize(
    ("options", "cells", "variable", "expected"),
    [
        ({}, 50_000, "", "local"),
        ({}, 50_001, "", "ray"),
        ({"workers": 1}, 10, "", "local"),
        ({"workers": 2}, 10, "", "local"),
        ({"address": "auto"}, 10, "", "ray"),
        ({}, 10, "auto", "ray"),
        ({"engine": "local", "workers": 2}, 10**6, "auto", "local"),
    ],
)
def test_auto_takes_ray_for_a_cluster_or_size(monkeypatch, options, cells, variable, expected):
    monkeypatch.setenv("RAY_ADDRESS", variable)
    monkeypatch.setattr("tpdate_dist.execution.engine.CPU_COUNT", 8)
    monkeypatch.delitem(sys.modules, "ray", raising=False)
    assert choose_engine(Settings(**options), cells) == expected


def test_workers_go_to_a_ray_that_the_caller_has_started(ray_cluster):
    assert choose_engine(Settings(workers=2), 10) == "ray"
    assert choose_engine(Settings(), 10) == "local"


def test_a_small_machine_keeps_large_slices_in_one_process(monkeypatch):
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    monkeypatch.setattr("tpdate_dist.execution.engine.CPU_COUNT", 4)
    assert choose_engine(Settings(), 90_000) == "local"


def test_an_engine_keeps_the_order_and_leaves_arguments_alone(engine):
    args = [(1, {"a": (len, "bc")}), (2, []), (2, [])]
    assert call_each(engine, lambda *arg: arg, args) == args
    assert call_each(engine, abs, []) == []


@pytest.mark.parametrize("error", [InputError("x"), TpdateError("y"), OSError(28, "Disk full")])
def test_a_known_failure_of_a_task_arrives_as_itself(engine, error):
    def fail():
        raise error

    with pytest.raises(type(error)) as caught:
        call_each(engine, fail, [(), ()])
    assert type(caught.value) is type(error)
    assert str(caught.value) == str(error)


def test_a_warning_of_a_task_reaches_the_caller(engine):
    with pytest.warns(TpdateWarning, match="look again"):
        call_each(engine, warnings.warn, [("look again", TpdateWarning)])


def test_local_tasks_run_side_by_side():
    barrier = threading.Barrier(2, timeout=30)
    assert sorted(call_each(Engine("local", 2), barrier.wait, [(), ()])) == [0, 1]


def test_the_local_engine_does_not_import_ray():
    script = """
import sys
from tpdate_dist.execution import engine
from tpdate_dist.execution.runtime import gauges
with engine.open_engine(engine.Settings(engine="local"), 10) as local:
    list(local.run([engine.Unit("train", "a unit", lambda: gauges.publish({"loss": 1}))]))
    local.sharing([], ["run"])
print("ray" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"


def test_an_initialised_ray_is_reused_and_left_running(ray_cluster):
    with open_engine(Settings(engine="ray"), 10) as engine:
        assert engine == Engine("ray", workers=4, embedded=True)
    assert call_each(engine, os.getpid, [()]) != [os.getpid()]


def test_a_worker_has_one_thread_in_each_library(ray_cluster):
    def threads():
        import numba
        from threadpoolctl import threadpool_info

        return {numba.config.NUMBA_NUM_THREADS, *(p["num_threads"] for p in threadpool_info())}

    assert call_each(Engine("ray", 1), threads, [()]) == [{1}]


def test_a_process_that_holds_no_cpu_can_open_an_engine_of_its_own(ray_cluster):
    import ray

    def trial():
        with open_engine(Settings(engine="ray", workers=1), 10) as engine:
            return engine.embedded, call_each(engine, abs, [(-3,)])

    assert ray.get(ray.remote(num_cpus=0)(trial).remote()) == (True, [3])


@pytest.mark.parametrize("name", ["local", "ray"])
def test_more_workers_than_this_machine_has_cores_are_not_used(request, name):
    if name == "ray":
        request.getfixturevalue("ray_cluster")
    with open_engine(Settings(engine=name, workers=MOST_WORKERS), 10) as engine:
        assert engine.workers == {"local": machine.cores(), "ray": 4}[name]


def test_an_absurd_number_of_threads_is_refused():
    with (
        pytest.raises(InputError, match="--workers is 100000"),
        open_engine(Settings(engine="local", workers=100_000), 10),
    ):
        pass


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_an_absent_gpu_is_refused(engine):
    with (
        pytest.raises(InputError, match="--device cpu"),
        open_engine(Settings(engine=engine.name, device="cuda"), 10),
    ):
        pass
