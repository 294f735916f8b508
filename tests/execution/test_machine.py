"""Made-up cgroup trees, on a machine of 64 cores with 200 of its 256 GB free."""

import os
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from tpdate_dist.numerics import machine

GB = 10**9
UNLIMITED = 9223372036854771712
VERSION_2 = "30 24 0:26 / {top} rw shared:4 - cgroup2 cgroup2 rw,nsdelegate"
VERSION_1 = """\
24 1 8:1 / / rw - ext4 /dev/sda1 rw
31 24 0:27 {root} {top}/cpuset rw - cgroup cgroup rw,cpuset
32 24 0:28 {root} {top}/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct
33 24 0:29 {root} {top}/memory rw - cgroup cgroup rw,memory
34 24 0:30 / {top}/unified rw - cgroup2 cgroup2 rw"""


@pytest.fixture
def seen(tmp_path, monkeypatch):
    """The cores, total GB and free GB of a process with these cgroups, mounts and files."""
    monkeypatch.setattr(machine, "_PROC", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    memory = SimpleNamespace(total=256 * GB, available=200 * GB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)

    def see(cgroups, mounts, files, root="/"):
        top = tmp_path / "tree"
        if cgroups:
            (tmp_path / "cgroup").write_text(cgroups + "\n")
            (tmp_path / "mountinfo").write_text(mounts.format(top=top, root=root) + "\n")
        for name, content in files.items():
            (top / name).parent.mkdir(parents=True, exist_ok=True)
            (top / name).write_text(f"{content}\n")
        return machine.cores(), machine.total_memory() / GB, machine.free_memory() / GB

    return see


def test_without_cgroups_the_machines_figures_stand(seen):
    assert seen("", "", {}) == (64, 256, 200)


def test_limits_beyond_the_machine_change_nothing(seen):
    files = {"a/cpu.max": "10000000 100000", "a/memory.max": 900 * GB, "a/memory.current": GB}
    assert seen("0::/a", VERSION_2, files) == (64, 256, 200)


def test_a_task_is_bound_by_its_job_and_not_by_another(seen):
    files = {
        "slurm/job_7/task/memory.max": "max",
        "slurm/job_7/task/memory.current": GB,
        "slurm/job_7/task/cpu.max": "max 100000",
        "slurm/job_7/cpu.max": "450000 100000",
        "slurm/job_7/memory.max": 16 * GB,
        "slurm/job_7/memory.current": 12 * GB,
        # Of 7 GB of files, 2 are shared memory, which cannot be dropped.
        "slurm/job_7/memory.stat": f"file {7 * GB}\nactive_file {GB}\ninactive_file {4 * GB}",
        "slurm/job_8/memory.max": GB,
    }
    assert seen("0::/slurm/job_7/task", VERSION_2, files) == (4, 16, 9)


def test_a_crowded_ancestor_leaves_less_free_than_the_own_limit(seen):
    files = {"user/own/memory.high": 8 * GB, "user/own/memory.current": GB}
    files |= {"user/memory.max": 32 * GB, "user/memory.current": 30 * GB}
    assert seen("0::/user/own", VERSION_2, files) == (64, 8, 2)


def test_a_small_container_over_its_limit_has_one_core_and_nothing_free(seen):
    files = {"cpu.max": "50000 100000", "memory.high": GB, "memory.current": 2 * GB}
    assert seen("0::/", VERSION_2, files) == (1, 1, 0)


def test_version_1_keeps_a_tree_for_each_controller(seen):
    files = {
        "cpu,cpuacct/batch/cpu.cfs_quota_us": 150000,
        "cpu,cpuacct/batch/cpu.cfs_period_us": 50000,
        "cpu,cpuacct/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/cpu.cfs_period_us": 100000,
        "memory/job/step/memory.limit_in_bytes": UNLIMITED,
        "memory/job/memory.limit_in_bytes": 10 * GB,
        "memory/job/memory.usage_in_bytes": 9 * GB,
        "memory/job/memory.stat": f"inactive_file 0\ntotal_inactive_file {3 * GB}",
    }
    cgroups = "4:memory:/job/step\n3:cpu,cpuacct:/batch\n2:cpuset:/other\n0::/"
    assert seen(cgroups, VERSION_1, files) == (3, 10, 4)


def test_a_container_of_version_1_sees_only_its_part_of_the_tree(seen):
    files = {
        "cpu,cpuacct/inner/cpu.cfs_quota_us": 200000,
        "cpu,cpuacct/inner/cpu.cfs_period_us": 100000,
        "memory/memory.limit_in_bytes": UNLIMITED,
        "memory/memory.usage_in_bytes": GB,
        "memory/memory.stat": f"hierarchical_memory_limit {6 * GB}",
    }
    cgroups = "4:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc/inner"
    assert seen(cgroups, VERSION_1, files, root="/docker/abc") == (2, 6, 5)


@pytest.mark.skipif(sys.platform != "linux", reason="needs to set a process's affinity")
def test_a_real_process_that_is_pinned_to_one_core_has_one():
    code = """
import os, psutil
from tpdate_dist.numerics import machine
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
print(machine.cores(), machine.free_memory(), machine.total_memory())
"""
    cores, free, total = map(int, subprocess.check_output([sys.executable, "-c", code]).split())
    assert cores == 1
    assert 0 < free < total <= psutil.virtual_memory().total
