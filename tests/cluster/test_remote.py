"""A head and a second node, each started in a folder of its own, and drivers that join them."""

import json
import os
import pickle
import secrets
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from moto.server import ThreadedMotoServer

from tpdate_dist.cluster.remote import remote_ray
from tpdate_dist.cluster.submit import submit
from tpdate_dist.errors import InputError

CLUSTER = """
import os, sys
from ray.cluster_utils import Cluster

cluster = Cluster()
for name in ("head", "second"):
    os.mkdir(name)
    os.chdir(name)
    cluster.add_node(num_cpus=1, object_store_memory=100 << 20, include_dashboard=False)
    os.chdir("..")
print(cluster.address, flush=True)
sys.stdin.read()
cluster.shutdown()
"""

DRIVER = """
import dataclasses, json, os, pickle, sys
import ray
sys.path.insert(0, sys.argv[2])
from own import Own
from tpdate_dist.cluster.engine import check_device, open_engine
from tpdate_dist.cluster.train import train_flow
from tpdate_dist.data import storage
from tpdate_dist.errors import InputError
from tpdate_dist.settings import Settings

def refusal(call, *args):
    try:
        call(*args)
    except InputError as error:
        return str(error)

def note_nodes(update):
    actors = ray._private.state.actors().values()
    nodes.update(a["Address"]["NodeID"] for a in actors if a["ActorClassName"] == "RayTrainWorker")

job = pickle.load(sys.stdin.buffer)
job = dataclasses.replace(job, lagrangian=Own(1.0), scratch="s3://bucket/scratch")
storage.filesystem(job.scratch)[0].mkdir("bucket")
nodes = set()
with open_engine(Settings(address=sys.argv[1], workers=2, lagrangian="own:it"), 10) as engine:
    losses = train_flow(engine, job, note_nodes).losses
    print(json.dumps({
        "embedded": engine.embedded,
        "losses": losses.tolist(),
        "nodes": len(nodes),
        "shared": refusal(engine.check_storage, "s3://bucket/run", job.states),
        # This path means another folder on each node.
        "private": refusal(engine.check_storage, "/proc/self/cwd/run"),
        "workers": refusal(open_engine(Settings(workers=3), 10).__enter__),
        "gpu": refusal(check_device, Settings(engine="ray", device="cuda")),
    }))
"""


@pytest.fixture(scope="module")
def seen(tmp_path_factory, make_train_job):
    """What a driver on the head node saw."""
    root = tmp_path_factory.mktemp("cluster")
    (root / "code").mkdir()
    (root / "code" / "base.py").write_text("from tpdate_dist.lagrangians import Kinetic")
    (root / "code" / "own.py").write_text(
        "import base\nclass Own(base.Kinetic): ...\nit = Own(1.0)"
    )
    # Without this file, a head node asks the clouds' metadata servers where it runs.
    (root / "ray_bootstrap_config.yaml").write_text("{}")
    s3 = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    s3.start()
    env = {
        "PATH": os.environ["PATH"],
        "HOME": str(root),
        "RAY_AUTH_TOKEN": secrets.token_hex(),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "disabled",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{s3.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    try:
        with subprocess.Popen([sys.executable, "-c", CLUSTER], cwd=root, env=env, **pipes) as nodes:
            address = nodes.stdout.readline().strip()
            output = subprocess.check_output(
                [sys.executable, "-c", DRIVER, address, root / "code"],
                input=pickle.dumps(make_train_job(root)),
                cwd=root / "head",
                env=env,
                timeout=300,
            )
            nodes.communicate()
    finally:
        s3.stop()
    return json.loads(output)


def test_the_users_lagrangian_trains_on_both_nodes_with_scratch_on_s3(seen):
    assert (seen["nodes"], seen["embedded"]) == (2, False)
    assert sum(seen["losses"][-20:]) < 0.5 * sum(seen["losses"][:20])


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="needs /proc")
def test_the_storage_check_names_just_the_node_that_does_not_see_the_folder(seen):
    assert seen["shared"] is None
    assert seen["private"].count("does not see /proc/self/cwd/run") == 1


def test_what_the_cluster_can_never_have_is_refused(seen):
    assert "at most 2" in seen["workers"]
    assert "cluster has no GPU" in seen["gpu"]


@pytest.fixture
def dead_address():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{reserved.getsockname()[1]}"


@pytest.mark.parametrize(
    ("scheme", "message"),
    [("", "No Ray cluster answers"), ("http://", "tpdate submit"), ("ray://", "tpdate submit")],
)
def test_a_wrong_address_is_refused_at_once(dead_address, scheme, message):
    with pytest.raises(InputError, match=message), remote_ray(scheme + dead_address):
        pass


def test_submitting_needs_a_job_file_and_a_dashboard(tmp_path, dead_address, monkeypatch):
    monkeypatch.setenv("RAY_AUTH_TOKEN", secrets.token_hex())
    job = tmp_path / "job.yaml"
    with pytest.raises(InputError, match="no job file"):
        submit(job, dead_address)
    job.touch()
    with pytest.raises(InputError, match="No Ray dashboard answers"):
        submit(job, dead_address)
