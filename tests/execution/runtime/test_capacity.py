"""Both of Ray's autoscalers, with its fake provider, which starts nodes on this machine."""

import json
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest

import tpdate_dist as tpd
from tests.execution.runtime.heads import for_driver, private_home
from tests.processes import free_port, wait_until
from tpdate_dist.execution.runtime.process import kill_with_descendants
from tpdate_dist.tuning.folder import read_table

pytestmark = pytest.mark.slow

STORE = 100 << 20
QUICK = "in.h5ad --features X --align none --steps 10 --tracking-uri none"
CPU, GPU, SCARCE = {"CPU": 2}, {"CPU": 1, "GPU": 1}, {"scarce": 1}
PROVIDER = """
from ray.autoscaler._private.fake_multi_node.node_provider import FakeMultiNodeProvider
from ray.autoscaler.node_launch_exception import NodeLaunchException

class Provider(FakeMultiNodeProvider):
    def create_node_with_resources_and_labels(self, config, tags, count, resources, labels):
        if "scarce" in resources:
            raise NodeLaunchException("Quota", "The quota is used up", None)
        super().create_node_with_resources_and_labels(config, tags, count, resources, labels)
"""
PRELUDE = """
import json, logging, ray
from tpdate_dist.execution.runtime import capacity
from tpdate_dist.interface.errors import TpdateError

def refusal(call, *args):
    try:
        call(*args)
    except TpdateError as error:
        return str(error)

def failed_launch():
    class Impatient(logging.Handler):
        def emit(self, record):
            if "could not start a node" in record.getMessage():
                capacity._SCALE_UP_SECONDS = 0

    capacity.logger.setLevel("INFO")
    capacity.logger.addHandler(Impatient())
    capacity._SCALE_UP_SECONDS = capacity._UNANSWERED_SECONDS = 200
    return refusal(capacity.require, 1, "scarce")

ray.init(log_to_driver=False)
"""


@dataclass
class Head:
    folder: Path
    env: dict

    def run(self, *words):
        options = {"capture_output": True, "text": True, "timeout": 900}
        return subprocess.run([sys.executable, *words], cwd=self.folder, env=self.env, **options)

    def tpdate(self, line):
        return self.run("-m", "tpdate_dist", *line.split())

    def value(self, expression, before=""):
        done = self.run("-c", f"{PRELUDE}{before}\nprint(json.dumps({expression}))")
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout.splitlines()[-1])


@contextmanager
def autoscaling(version, **kinds):
    """A head of one CPU, which may add one node of each kind."""
    from ray.autoscaler._private.fake_multi_node.node_provider import FAKE_HEAD_NODE_ID as HEAD
    from ray.autoscaler._private.monitor import BASE_READONLY_CONFIG

    port = free_port()
    config = BASE_READONLY_CONFIG | {"max_workers": len(kinds), "idle_timeout_minutes": 60}
    config["provider"] = config["provider"] | {
        "type": "external",
        "module": "provider.Provider",
        "gcs_address": f"127.0.0.1:{port}",
        "head_node_id": HEAD,
        "disable_node_updaters": True,
        "launch_multiple": True,
    }
    config["available_node_types"] = {
        name: {"resources": {"object_store_memory": STORE} | kind, "node_config": {}}
        | {"min_workers": 0, "max_workers": int(name in kinds)}
        for name, kind in (kinds | {config["head_node_type"]: {"CPU": 1}}).items()
    }
    command = f"""start --head --block --num-cpus=1 --object-store-memory={STORE} --port={port}
        --ray-client-server-port={free_port()} --min-worker-port=0 --max-worker-port=0
        --dashboard-agent-listen-port=0 --include-dashboard=false --disable-usage-stats"""
    with private_home() as (folder, env), (folder / "log").open("w") as log:
        (folder / "config.yaml").write_text(json.dumps(config))
        (folder / "provider.py").write_text(PROVIDER)
        tpd.simulate("tissue", cells=100).write_h5ad(folder / "in.h5ad")
        fake = {"RAY_FAKE_CLUSTER": "1", "AUTOSCALER_UPDATE_INTERVAL_S": "1"}
        fake |= {"RAY_enable_autoscaler_v2": str(version - 1), "RAY_CLOUD_INSTANCE_ID": HEAD}
        words = [*command.split(), f"--autoscaling-config={folder / 'config.yaml'}"]
        with subprocess.Popen(
            [sys.executable, "-u", "-m", "ray.scripts.scripts", *words],
            cwd=folder,
            env=env | fake | {"PYTHONPATH": str(folder)},
            stdout=log,
            stderr=log,
        ) as head:
            try:
                said = (folder / "log").read_text
                wait_until(lambda: head.poll() is not None or "--block" in said())
                assert head.poll() is None, said()
                yield Head(folder, for_driver(env) | {"RAY_ADDRESS": f"127.0.0.1:{port}"})
            finally:
                if head.poll() is None:
                    kill_with_descendants([psutil.Process(head.pid)])


def test_the_second_autoscaler_refuses_at_once_or_adds_cpus_and_gpus():
    with autoscaling(2, cpu=CPU, gpu=GPU, scarce=SCARCE) as head:
        refused = head.tpdate(f"fit {QUICK} --out run --workers 5")
        assert refused.returncode == 2
        assert "5 workers need 5 CPUs, but the cluster has 1, and no autoscaler" in refused.stderr

        fit = head.tpdate(f"fit {QUICK} --out run --workers 2")
        assert fit.returncode == 0, fit.stderr
        assert head.value("[capacity.present(name) for name in ('CPU', 'GPU')]") == [3, 0]

        # The node only claims a GPU, so the run gets as far as its worker's torch. It asks for
        # two, and takes the one that it can get.
        fit = head.tpdate(f"fit {QUICK} --out run --workers 2 --device cuda --steps 11")
        assert "Training on 1 workers, not 2: there are no more GPUs" in fit.stderr
        assert fit.returncode == 0 or "finds none" in fit.stderr
        gpus, failure = head.value("[capacity.present('GPU'), failed_launch()]")
        assert gpus == 1
        assert "has 0 of the 1 scarces needed" in failure
        assert "Its autoscaler says: 'scarce' failed" in failure


def test_the_first_autoscaler_grows_for_a_sweep_and_its_silence_is_a_refusal():
    with autoscaling(1, cpu=CPU, scarce=SCARCE) as head:
        sweep = head.tpdate(
            f"sweep {QUICK} --out sweep --workers 2 --hold-out 0.5 --eta 1 100 --lam 0 "
            "--min-variance 0"
        )
        assert sweep.returncode == 0, sweep.stderr
        assert list(read_table(str(head.folder / "sweep"))["status"]) == ["finished"] * 2

        cpus, too_many, no_gpu, failure = head.value(
            "[capacity.up_to(4), refusal(capacity.require, 4), refusal(capacity.require_gpu), "
            "failed_launch()]",
            before="capacity._UNANSWERED_SECONDS = 2",
        )
        assert cpus == 3
        assert "has 3, and no autoscaler will add the rest" in too_many
        assert "no GPU and cannot add one" in no_gpu
        assert "has 0 of the 1 scarces needed" in failure
        assert "The quota is used up" in failure
