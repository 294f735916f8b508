"""The batch script under a real Slurm, whose two nodes are Linux namespaces on one cable."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest
import yaml

import tpdate_dist as tpd
from tests.execution.runtime.heads import for_driver, private_home

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
NODES = {"first": "192.0.2.1", "second": "192.0.2.2"}  # Reserved for examples.
PATH = "/usr/sbin:/usr/bin:/sbin:/bin"
# The command waits while the file `hold` is there, or a short job could end before it is scraped.
HELD = """#!/bin/sh
while [ -e {home}/hold ]; do sleep 0.2; done
exec {bin}/tpdate "$@"
"""
UNSHARE = "unshare --net --mount --ipc --uts --pid --fork --kill-child --mount-proc"
DAEMONS = {"munged", "slurmctld", "slurmscriptd", "slurmd"}
CONFIGURATION = """
ClusterName=test
SlurmctldHost=first(192.0.2.1)
SlurmUser=root
StateSaveLocation={home}/local
SlurmdSpoolDir={home}/local
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MailProg=/bin/true
NodeName=first NodeAddr=192.0.2.1 CPUs=16 RealMemory=128000
NodeName=second NodeAddr=192.0.2.2 CPUs=16 RealMemory=128000
PartitionName=all Nodes=ALL Default=YES
"""
JOB = "{inputs: [slices.h5ad], out: run, features: X, align: none, steps: 20, tracking_uri: none}"
# Ray looks for its own address along the route to a public name server. `private_home` switches
# that off, and several nodes with it. So the command alone gets them back, and looks to the head.
RAY = f"""#!{sys.executable}
from ray._private import ray_constants, services
from ray.scripts.scripts import main

ray_constants.ENABLE_RAY_CLUSTER = True
towards = services.node_ip_address_from_perspective
services.node_ip_address_from_perspective = lambda address: towards(address or "192.0.2.1:53")
main()
"""


@dataclass
class Slurm:
    """`firsts` has the first process of each node."""

    home: Path
    env: dict[str, str]
    firsts: list[psutil.Process]

    def on_first_node(self, *command):
        return ["nsenter", f"--target={self.firsts[0].pid}", "--all", f"--wd={self.home}", *command]

    def ask(self, *command):
        command = self.on_first_node(*command)
        return subprocess.run(command, env=self.env, capture_output=True, text=True).stdout.strip()

    def submit(self, options, arguments):
        options = f"--parsable --cpus-per-task=1 {options}".split()
        script = ROOT / "jobs/slurm/tpdate.sbatch"
        return int(self.ask("sbatch", *options, script, *arguments.split()))

    def running(self, job):
        return bool(self.ask("squeue", "--noheader", f"--jobs={job}"))

    def finish(self, job):
        """The job's exit status and output, once it has ended and left nothing behind."""
        until(lambda: not self.running(job), 300)
        said = (self.home / f"slurm-{job}.out").read_text()
        print(said)
        until(lambda: self.programs() <= DAEMONS, 30)
        assert not list(self.home.glob(".ray/slurm/*"))
        record = self.ask("scontrol", "show", "job", str(job))
        return int(re.search(r" ExitCode=(\d+)", record)[1]), said

    def programs(self):
        found = (process for first in self.firsts for process in first.children(recursive=True))
        with suppress(psutil.NoSuchProcess):
            return {process.name() for process in found if process.status() != "zombie"}
        return self.programs()


def until(found, seconds):
    deadline = time.monotonic() + seconds
    while not (result := found()):
        assert time.monotonic() < deadline
        time.sleep(0.5)
    return result


def start(stack, command, **options):
    process = stack.enter_context(subprocess.Popen(command, text=True, **options))
    stack.callback(process.kill)
    return process


@pytest.fixture(scope="module")
def slurm():
    for program in ("munged", "slurmctld", "slurmd", "sbatch", "prometheus", "promtool"):
        if not shutil.which(program, path=PATH):
            pytest.skip(f"needs {program}")
    cable = "ip link add eth0 type veth peer name"
    if subprocess.run(f"{UNSHARE} {cable} eth1", shell=True, env={"PATH": PATH}).returncode:
        pytest.skip("needs to make network namespaces")

    with private_home() as (home, env), ExitStack() as stack:
        del env["RAY_AUTH_TOKEN"]  # The script has to make its own.
        env = for_driver(env) | {
            "PATH": f"{home}/bin:{Path(sys.executable).parent}:{PATH}",
            "RAY_TMPDIR": f"{home}/local",
            "SLURM_CONF": f"{home}/slurm.conf",
        }
        for folder in ("bin", "local"):
            (home / folder).mkdir()
        (home / "bin/ray").touch(0o700)
        (home / "bin/ray").write_text(RAY)
        (home / "bin/tpdate").touch(0o700)
        (home / "bin/tpdate").write_text(HELD.format(home=home, bin=Path(sys.executable).parent))
        (home / "slurm.conf").write_text(CONFIGURATION.format(home=home))
        (home / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        (home / "job.yaml").write_text(JOB)
        tpd.simulate("tissue", cells=200).write_h5ad(home / "slices.h5ad")
        (home / "munge.key").touch(0o600)
        (home / "munge.key").write_bytes(os.urandom(128))

        nodes, pipes = [], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        for name, other in zip(NODES, reversed(NODES), strict=True):
            script = [Path(__file__).with_name("slurm_node.sh"), name, other, NODES[other]]
            nodes.append(start(stack, [*UNSHARE.split(), "sh", *script], env=env, **pipes))
            assert nodes[-1].stdout.readline() == "ready\n"
        firsts = [psutil.Process(node.pid).children()[0] for node in nodes]
        wiring = [f"nsenter -t {firsts[0].pid} -n {cable} eth0 netns {firsts[1].pid}"]
        for first, address in zip(firsts, NODES.values(), strict=True):
            wiring.append(f"nsenter -t {first.pid} -n ip address add {address}/30 dev eth0")
            wiring.append(f"nsenter -t {first.pid} -n ip link set eth0 up")
        subprocess.run(" && ".join(wiring), shell=True, env=env, check=True)
        for node in nodes:
            print(file=node.stdin, flush=True)

        slurm = Slurm(home, env, firsts)
        until(lambda: slurm.ask("sinfo", "--noheader", "--format=%D %t") == "2 idle", 60)
        yield slurm


def test_a_job_file_runs_on_two_nodes_that_prometheus_finds(slurm):
    home = slurm.home
    (home / "hold").touch()
    job = slurm.submit("--nodes=2 --mem=4G", "run job.yaml")

    # The shipped settings and the links that they ask for, without the targets of other engines.
    config = yaml.safe_load((ROOT / "dashboards/prometheus.yml").read_text())
    del config["scrape_configs"][1:], config["scrape_configs"][0]["file_sd_configs"][0]
    (home / "prometheus.yml").write_text(yaml.safe_dump(config))
    for name in ("auth_token", "slurm"):
        (home / name).symlink_to(home / ".ray" / name)
    until(lambda: list(home.glob(".ray/slurm/*")) or not slurm.running(job), 200)
    server = """echo $$; exec prometheus --config.file=prometheus.yml --log.level=error \
        --storage.tsdb.path=local/metrics --web.listen-address=127.0.0.1:9090"""
    with ExitStack() as stack:
        stack.callback((home / "hold").unlink)
        command = slurm.on_first_node("sh", "-c", server)
        pid = start(stack, command, env=slurm.env, stdout=subprocess.PIPE).stdout.readline()
        query = ["promtool", "query", "instant", "-o", "json", "http://127.0.0.1:9090"]

        def scraped():
            answer = json.loads(slurm.ask(*query, "max_over_time(up[5m]) == 1") or "[]")
            return {series["metric"]["instance"].split(":")[0] for series in answer}

        until(lambda: len(scraped()) == 2 or not slurm.running(job), 200)
        found = scraped()
        slurm.ask("sh", "-c", f"kill -9 {pid}")

    status, said = slurm.finish(job)
    assert status == 0
    assert found == set(NODES.values())
    # The workers' 80% of 2 × 4 GiB, whatever the machine has.
    assert "Ray has 2 node(s), 2 CPU(s), 0 GPU(s) and 6.4 GiB" in said
    assert tpd.load(home / "run").predict(0.25).n_obs > 0


def test_a_job_on_one_whole_node_ends_with_the_commands_status(slurm):
    status, said = slurm.finish(slurm.submit("--nodes=1 --mem=0", "evaluate no-such-run"))
    assert status == 2
    assert "no-such-run" in said
    # Slurm names no amount then, so the node is asked.
    memory = float(re.search(r"Ray has 1 node.*, 1 CPU.* and (\S+) GiB", said)[1])
    assert 0 < memory < psutil.virtual_memory().total / 2**30


def test_a_cancelled_job_leaves_nothing_behind(slurm):
    job = slurm.submit("--nodes=2 --mem=4G", "run job.yaml --out cancelled")
    until(lambda: list(slurm.home.glob(".ray/slurm/*")), 200)
    slurm.ask("scancel", str(job))
    assert f"JOB {job} ON first CANCELLED" in slurm.finish(job)[1]


def test_a_ray_that_cannot_start_ends_the_job_at_once(slurm):
    """A tenth of this memory is below Ray's smallest object store."""
    status, said = slurm.finish(slurm.submit("--nodes=2 --mem=100M", "--help"))
    assert status == 1
    assert "Ray did not start on every node" in said
