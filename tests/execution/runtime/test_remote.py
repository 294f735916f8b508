"""A head, a second node and an object store, with jobs that are sent there and a driver."""

import json
import pickle
import secrets
import socket
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import anndata
import numpy as np
import pytest

import tpdate_dist as tpd
from tests.execution.pairs import MARK, assert_agree, pair_job
from tests.execution.running import couple_pairs
from tests.execution.runtime.heads import for_driver, private_home
from tests.processes import free_port, wait_until
from tests.same import assert_same
from tpdate_dist.coupling.result import Convergence
from tpdate_dist.evaluation.stage import scores_stage
from tpdate_dist.execution.engine import Engine
from tpdate_dist.execution.runtime.remote import remote_ray
from tpdate_dist.interface.errors import InputError
from tpdate_dist.runs.run import Run
from tpdate_dist.store.export import write_anndata
from tpdate_dist.tuning.folder import read_table

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent
OPTIONS = {"features": "X", "hold_out": 0.5, "align": "none", "steps": 100, "tracking_uri": "none"}

DRIVER = """
import dataclasses, json, pickle, sys, time, types, warnings
import ray
from functools import partial
address, code, project, file = sys.argv[1:]
sys.path[:0] = [code, project]
from own import Own
import tests.execution.pairs, tests.processes
for module in (tests.execution.pairs, tests.processes):
    ray.cloudpickle.register_pickle_by_value(module)
from tests.execution.pairs import actors, strike_after_checkpoint
from tests.execution.running import call_each, couple_pairs, train_flow
from tpdate_dist.execution.engine import check_device, open_engine
from tpdate_dist.execution.runtime import capacity
from tpdate_dist.execution.training.job import TrainJob
from tpdate_dist.execution.tune import run_trials
from tpdate_dist.interface.errors import InputError
from tpdate_dist.flow.options import TrainOptions
from tpdate_dist.lagrangians import Kinetic, Separated
from tpdate_dist.interface.settings import Settings

def refusal(call, *args):
    try:
        call(*args)
    except InputError as error:
        return str(error)

def lose_node():
    here = ray.get_runtime_context().get_node_id()
    (pid,) = [a["Pid"] for a in actors("ShardActor") if a["Address"]["NodeID"] != here]
    print("remove", flush=True)
    return pid

job = pickle.loads(open(file, "rb").read())
parts = [(slice(0, 50), Kinetic(1)), (slice(50, 52), Own(10, 10))]
job = dataclasses.replace(job, lagrangian=Separated(parts))
with open_engine(Settings(address=address, workers=2, lagrangian="own:Own"), 10) as engine:
    seen = {
        "shared": refusal(engine.sharing, [job.source], ["s3://bucket/run"]),
        # This path means another folder on each node.
        "private": refusal(engine.sharing, [], ["/proc/self/cwd/run"]),
        "workers": refusal(open_engine(Settings(workers=3), 10).__enter__),
        "gpu": refusal(check_device, Settings(engine="ray", device="cuda")),
    }
    with warnings.catch_warnings(record=True, action="always") as caught:
        (solve,) = couple_pairs(engine, [strike_after_checkpoint(job, lose_node)], shards=2)
    seen |= {"solve": solve.to_json(), "warnings": [str(w.message) for w in caught]}

    def wait_for_node():
        while capacity.present("CPU") < 2:
            time.sleep(0.1)

    alone = engine.sharing([], ["/proc/self/cwd/run"])
    print("restore", flush=True)
    again = dataclasses.replace(job, out=job.out + "2")
    training = TrainJob([0, 1], [], [job.out], Kinetic(1), TrainOptions(), "cpu", job.scratch)
    sweep = types.SimpleNamespace(propose=lambda: "trial")
    trials = partial(run_trials, workers=1, check_nodes=alone.check_nodes)
    seen["late"] = [
        refusal(call_each, alone, wait_for_node, [()]),
        refusal(couple_pairs, alone, [again]),
        refusal(train_flow, alone, training),
        refusal(trials, lambda trial: [{}], sweep),
    ]
print(json.dumps(seen))
"""

# The command, whose workers wait after their first section until the file `gate` is there. It keeps
# its pieces until its input is closed.
HELD = """
import os, sys, time
from tpdate_dist.cli import main
from tpdate_dist.prediction.sections import Sections
gate, *words = sys.argv[1:]
end = Sections._end

def compute(self, numbers, *_):
    Sections._compute(self, numbers[:1])  # A worker's class has not been changed.
    while not os.path.exists(gate):
        time.sleep(0.05)
    return Sections._compute(self, numbers)

def end_later(self, cells):
    sys.stdin.read()
    return end(self, cells)

Sections._compute, Sections._end = compute, end_later
sys.exit(main(words))
"""


@dataclass
class Nodes:
    process: subprocess.Popen
    root: Path
    env: dict

    def __post_init__(self):
        self.address, self.dashboard = json.loads(self.process.stdout.readline())

    def ask(self, request):
        print(request, file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())

    def submit(self, text, *flags, **variables):
        file = self.root / "code" / "my job.yaml"
        file.write_text(text)
        words = ["-m", "tpdate_dist", "submit", file, "--address", self.dashboard, *flags]
        options = {"capture_output": True, "text": True, "timeout": 600}
        return subprocess.run([sys.executable, *words], env=self.env | variables, **options)


@pytest.fixture(scope="module")
def nodes(s3):
    with private_home() as (root, variables):
        (root / "code").mkdir()
        (root / "code" / "base.py").write_text("from tpdate_dist.lagrangians import Fusion")
        (root / "code" / "own.py").write_text("import base\nclass Own(base.Fusion): ...")
        env = s3 | variables
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, "-P", HERE / "two_nodes.py", str(free_port()), str(free_port())]
        with subprocess.Popen(command, cwd=root, env=env, **pipes) as process:
            yield Nodes(process, root, env)
            process.communicate()


def test_a_submitted_job_uses_both_nodes_and_s3_and_agrees_with_one_node(nodes, tmp_path):
    data = tpd.simulate("tissue", cells=1100)
    write_anndata(data, "s3://bucket/slices.h5ad")
    job = OPTIONS | {"inputs": "s3://bucket/slices.h5ad", "out": "s3://bucket/job", "workers": 99}
    job["volume"] = {"step": 0.25, "counts": True, "out": "$out/volume.zarr"}
    job["lagrangian"] = {"name": "own:Own", "eta": 10, "lam": 10}
    nodes.ask("restore")
    sent = nodes.submit(json.dumps(job), "--workers", "2")
    assert sent.returncode == 0, sent.stdout + sent.stderr
    assert sent.stdout.startswith("tpdate-")
    assert "fused_w2" in sent.stdout

    two = tpd.load("s3://bucket/job")
    run = Run.load(two.path)
    assert {stage.ran()["nodes"] for stage in (run.prepared, scores_stage(run))} == {2}
    here = two.volume(0.25, tmp_path / "here.zarr", counts=True)
    assert_same(anndata.read_zarr(f"{two.path}/volume.zarr"), anndata.read_zarr(here))
    one = tpd.fit(data, lagrangian=tpd.lagrangians.Fusion(10, 10), engine="local", **OPTIONS)
    assert two.coupling(0, 1).minimum(one.coupling(0, 1)).sum() > 0.8
    start, *ends = (
        model.predict(time, source="earlier").obsm["spatial"]
        for model, time in ((one, 0), (one, 0.5), (two, 0.5))
    )
    assert np.linalg.norm(ends[1] - ends[0]) < 0.5 * np.linalg.norm(ends[0] - start)
    scores = [m.evaluate(methods=["tpdate"], metrics=["fused_w2"])["fused_w2"] for m in (one, two)]
    assert scores[1][0] == pytest.approx(scores[0][0], rel=0.02)


def test_a_sweep_goes_on_after_submit_has_returned(nodes):
    job = OPTIONS | {"command": "sweep", "inputs": {"simulate": "tissue", "cells": 100}}
    job |= {"out": "sweep", "eta": [1, 100], "lam": [0], "steps": 10, "min_variance": 0}
    sent, out = nodes.submit(json.dumps(job), "--no-wait"), nodes.root / "code" / "sweep"
    assert sent.returncode == 0, sent.stderr
    assert not (out / "best").exists()

    words = ["job", "logs", "--follow", "--address", nodes.dashboard, sent.stdout.strip()]
    command = [Path(sys.executable).with_name("ray"), *words]
    log = subprocess.check_output(command, env=nodes.env, text=True, timeout=600)
    assert "fused_w2" in log
    table = read_table(str(out))
    assert list(table["status"]) == ["finished"] * 2
    assert tpd.load(out / "best").times == (0, 0.5, 1)


def test_submit_exits_with_the_status_of_a_job_that_fails(nodes):
    sent = nodes.submit("inputs: absent.h5ad\nout: run")
    assert sent.returncode == 2
    assert f"{nodes.root.resolve()}/code/absent.h5ad does not exist" in sent.stdout


def test_submit_needs_the_clusters_token(nodes):
    sent = nodes.submit("inputs: absent.h5ad\nout: run", RAY_AUTH_TOKEN=secrets.token_hex())
    assert (sent.returncode, sent.stdout) == (2, "")
    assert "No valid token" in sent.stderr


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    return pair_job(tmp_path_factory.mktemp("pair"), 1500)


@pytest.fixture(scope="module")
def seen(nodes, job):
    """What a driver on the head saw, which had the second node removed in the middle of a solve."""
    nodes.ask("restore")
    (nodes.root / "job").write_bytes(pickle.dumps(job))
    words = [nodes.address, nodes.root / "code", HERE.parents[2], nodes.root / "job"]
    options = {"cwd": nodes.root / "head", "env": nodes.env, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", DRIVER, *words], text=True, **options) as driver:
        try:
            assert driver.stdout.readline() == "remove\n"
            nodes.ask("remove")
            assert driver.stdout.readline() == "restore\n"
            nodes.ask("restore")
            return json.loads(driver.communicate(timeout=600)[0])
        finally:
            driver.kill()


def test_a_solve_that_loses_a_node_carries_on_from_its_checkpoint(seen, job, tmp_path):
    solve = Convergence.from_json(seen["solve"])
    assert any("worker died" in message for message in seen["warnings"])
    assert solve.objectives[0] == MARK
    local = replace(job, out=str(tmp_path / "plan"), scratch=str(tmp_path / "scratch"))
    assert_agree(job, solve, local, *couple_pairs(Engine("local", 1), [local]))


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="needs /proc")
def test_the_storage_check_names_just_the_node_that_does_not_see_the_folder(seen):
    assert seen["shared"] is None
    assert seen["private"].count("does not see /proc/self/cwd/run") == 1


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="needs /proc")
def test_a_node_that_joins_later_is_checked_by_tasks_coupling_training_and_trials(seen):
    assert [text.count("does not see /proc/self/cwd/run") for text in seen["late"]] == [1] * 4


def test_what_the_cluster_can_never_have_is_refused(seen):
    assert "at most 2" in seen["workers"]
    assert "cluster has no GPU" in seen["gpu"]


@pytest.mark.parametrize(
    ("scheme", "message"),
    [("", "No Ray cluster answers"), ("http://", "tpdate submit"), ("ray://", "tpdate submit")],
)
def test_a_wrong_address_is_refused_at_once(scheme, message):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"{scheme}127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(InputError, match=message), remote_ray(address):
            pass


@pytest.mark.parametrize("victim", ["node", "driver"])
def test_a_volume_outlives_a_node_and_resumes_after_its_driver(nodes, fit_tissue, tmp_path, victim):
    nodes.ask("restore")
    model, out = fit_tissue(out=tmp_path / "run"), tmp_path / "volume.zarr"
    words = ["volume", model.path, "--step", "0.01", "--out", out, "--address", nodes.address]
    gate = tmp_path / "gate"

    def start(gate, **pipes):
        command = [sys.executable, "-c", HELD, gate, *words]
        return subprocess.Popen(command, env=for_driver(nodes.env), **pipes)

    def pieces():
        return {file: file.stat().st_mtime_ns for file in tmp_path.glob("*.partial/*/*.json")}

    with start(gate, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE) as driver:
        try:
            # Each node has a half of the sections.
            wait_until(lambda: {"0.json", "51.json"} <= {file.name for file in pieces()})
            if victim == "node":
                nodes.ask("remove")
                gate.touch()
                assert b"A worker died" in driver.stderr.read()
                assert driver.wait() == 0
        finally:
            driver.kill()
    if victim == "driver":
        kept = pieces()
        assert not out.exists()
        with start(gate=tmp_path, stdin=subprocess.PIPE) as driver:
            wait_until(lambda: out.exists() or driver.poll() is not None)
            assert len(pieces()) == 101
            assert kept.items() <= pieces().items()
        assert driver.returncode == 0
    here = model.volume(0.01, tmp_path / "here.zarr")
    assert_same(anndata.read_zarr(out), anndata.read_zarr(here))
