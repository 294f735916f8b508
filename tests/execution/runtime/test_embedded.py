"""One embedded run in a bare environment, watched from outside and ended by Ctrl-C."""

import json
import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from ipaddress import ip_address
from pathlib import Path

import psutil
import pytest

from tests.execution.running import train_flow
from tests.processes import is_running
from tpdate_dist.execution.engine import Engine

ROOT = Path(__file__).parents[3]
DRIVER = """
import json, os, pickle, signal, sys, time
import ray
from tpdate_dist.execution.engine import open_engine
from tests.execution.running import call_each, train_flow
from tpdate_dist.interface.settings import Settings
from tpdate_dist.units import slot

held = []

def hold(update):
    if update.done >= 0.2 * update.total and not held:
        held.append(True)
        print(os.getpid(), flush=True)
        while True:
            slot().check()
            time.sleep(0.05)

def state():
    return {**os.environ, "SIGTERM": str(signal.getsignal(signal.SIGTERM))}

signal.signal(signal.SIGINT, signal.default_int_handler)
job = pickle.load(sys.stdin.buffer)
import ray.train.torch, tpdate_dist.execution.training.driver
before = state()
try:
    with open_engine(Settings(engine="ray", workers=2), 10) as engine:
        call_each(engine, print, [("chatter",)])
        train_flow(engine, job, hold, workers=2)
except KeyboardInterrupt:
    print(json.dumps(sorted(set(before.items()) ^ set(state().items()))))
"""


def is_loopback(text):
    address = ip_address(text)
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
@pytest.mark.slow
def test_an_embedded_run_stays_on_the_machine_and_leaves_nothing_behind(tmp_path, train_job):
    home, trace = tmp_path / "home", tmp_path / "trace"
    home.mkdir()
    calls = "trace=connect,sendto"
    long_job = replace(train_job, options=replace(train_job.options, steps=5000, batch_size=1024))
    with subprocess.Popen(
        ["strace", "-f", "--seccomp-bpf", "-e", calls, "-o", trace, sys.executable, "-c", DRIVER],
        env={"PATH": os.environ["PATH"], "HOME": str(home), "PYTHONPATH": str(ROOT)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as run:
        pickle.dump(long_job, run.stdin)
        run.stdin.flush()
        first_line = run.stdout.readline()
        assert first_line, run.stderr.read().decode()
        driver = psutil.Process(int(first_line))
        family = driver.children(recursive=True)
        listening = []
        for process in (driver, *family):
            with suppress(psutil.NoSuchProcess):
                listening += [c.laddr.ip for c in process.net_connections() if c.status == "LISTEN"]
        driver.send_signal(signal.SIGINT)
        last_line = run.stdout.readline()
        _, alive = psutil.wait_procs(family, timeout=2)
        left = [process for process in alive if is_running(process.pid)]
        output, errors = run.communicate(timeout=60)

    assert (output, errors.decode()) == (b"", "")
    assert json.loads(last_line) == []
    assert not left
    assert list(home.iterdir()) == []
    assert listening
    assert all(map(is_loopback, listening))
    lines = trace.read_text()
    contacted = set(re.findall(r'(?:inet_addr\(|AF_INET6, )"([^"]+)"', lines))
    assert contacted
    assert all(map(is_loopback, contacted)), contacted
    assert "htons(53)" not in lines

    updates = []
    train_flow(Engine("local", 1), long_job, updates.append)
    assert next(update.done for update in updates if update.values) > 0.1
