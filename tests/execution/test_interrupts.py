"""Signals to a whole process group, as a terminal sends them, in the middle of a stage.

The train stage is in tests/cli/test_signals.py and, on Ray, in runtime/test_embedded.py.
"""

import json
import os
import signal
import subprocess
import sys

import pytest

import tpdate_dist as tpd
from tests.processes import is_running
from tpdate_dist.cli import main
from tpdate_dist.store.export import write_anndata

# The command itself, which sends the signal as it shows progress, once a file has appeared. Its
# second pair goes no further than a checkpoint, so that it cannot end before the signal arrives.
COMMAND = """
import glob, os, signal, sys, time
import psutil
from tpdate_dist.cli import main
from tpdate_dist.interface.bars import _Bars
from tpdate_dist.interface.progress import Update
from tpdate_dist.pipeline import couple
from tpdate_dist.units import slot

sign, pattern, *words = sys.argv[1:]
sent = []

def show(bars, update):
    if not sent and glob.glob(pattern):
        sent.append([child.pid for child in psutil.Process().children(recursive=True)])
        print(sent[0], file=sys.__stdout__, flush=True)
        os.killpg(0, int(sign))

class Endless(couple.PairJob):
    def save(self, start):
        super().save(start)
        while self.pair == 1:
            slot().progress(Update("couple", 0, 1))
            time.sleep(0.05)

signal.signal(signal.SIGINT, signal.default_int_handler)
_Bars.show, couple.PairJob = show, Endless
sys.exit(main(words))
"""
FIT = "fit in.h5ad --out run --features X --align none --lam 0 --steps 10 --tracking-uri none"
HALF_WAY = {"prepare": "run/prepare-*/slices/0", "couple": "run/couple-*/scratch/1/checkpoint.npz"}


@pytest.fixture(autouse=True)
def _slices(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_anndata(tpd.simulate("tissue", cells=1100), "in.h5ad")


def stop(sign, stage, engine):
    """Returns the processes that the command had started."""
    words = [str(int(sign)), HALF_WAY[stage], *FIT.split(), "--engine", engine, "--workers", "1"]
    ended = subprocess.run(
        [sys.executable, "-c", COMMAND, *words],
        env={name: value for name, value in os.environ.items() if name != "RAY_AUTH_TOKEN"},
        capture_output=True,
        text=True,
        start_new_session=True,
        timeout=300,
    )
    assert ended.returncode == (130 if sign == signal.SIGINT else -sign), ended.stderr
    assert "Traceback" not in ended.stderr
    assert "warning" not in ended.stderr
    return json.loads(ended.stdout)


def assert_carries_on(run, stage):
    with pytest.raises(tpd.InputError, match="has not finished"):
        tpd.load(run)
    assert not list(run.glob(f"{stage}-*/stage.json"))
    done = [
        mark.parent for glob in ("*/stage.json", "*/*/plan/plan.json") for mark in run.glob(glob)
    ]
    assert len(done) == {"prepare": 0, "couple": 4}[stage]
    written = {path: path.stat().st_mtime_ns for folder in done for path in folder.rglob("*")}

    assert main([*FIT.split(), "--engine", "local"]) == 0
    assert {path: path.stat().st_mtime_ns for path in written} == written
    model, data = tpd.load(run), tpd.simulate("tissue", cells=1100)
    assert (model.predict(1).obsm["X"] == data.X[data.obs["time"] == 1]).all()
    assert model.coupling(0.5, 1).sum(axis=0) == pytest.approx(1 / 1100, rel=1e-4)


@pytest.mark.parametrize("sign", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "kill"])
@pytest.mark.parametrize("stage", HALF_WAY)
def test_a_stopped_stage_is_finished_by_the_same_command(tmp_path, stage, sign):
    stop(sign, stage, "local")
    assert_carries_on(tmp_path / "run", stage)


@pytest.mark.slow
def test_ctrl_c_while_coupling_on_ray_leaves_no_process(tmp_path):
    family = stop(signal.SIGINT, "couple", "ray")
    assert len(family) > 3
    assert_carries_on(tmp_path / "run", "couple")
    assert not list(filter(is_running, family))
