"""The cores and the memory that this process may use, which can be less than the machine has.

Slurm, systemd and containers confine a process through its cgroup. The limits of that cgroup and
of each of its ancestors all apply. Without cgroups, as on macOS, the machine's figures stand.
"""

import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_PROC = Path("/proc/self")


def cores() -> int:
    """The cores that this process can keep busy, by its affinity and its CPU quota. At least 1."""
    affinity = getattr(os, "sched_getaffinity", None)
    allowed = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    for group in _cgroups("cpu"):
        # A quota is the microseconds of CPU time in each period. "max" or -1 means none.
        quota = _numbers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(quota) == 2:
            allowed.append(quota[0] // quota[1])
    return max(1, min(allowed))


def total_memory() -> int:
    """The bytes that this process and the others of its job may hold together."""
    return int(min([psutil.virtual_memory().total, *map(_limit, _cgroups("memory"))]))


def free_memory() -> int:
    """The bytes that this process may still take. Cached files give way, so they count as free."""
    left = [_limit(group) - _used(group) for group in _cgroups("memory")]
    return int(max(0, min([psutil.virtual_memory().available, *left])))


def _limit(group: Path) -> float:
    # Above memory.high a process is not killed, but it is slowed almost to a halt.
    limits = _numbers(group, "memory.max", "memory.high", "memory.limit_in_bytes")
    # Version 1 also reports the limit of ancestors that a container cannot see.
    return min([*limits, _statistics(group).get("hierarchical_memory_limit", math.inf)])


def _used(group: Path) -> int:
    """The bytes that the cgroup and its descendants hold, less their cached files."""
    statistics = _statistics(group)
    # In version 1, only the totals include descendants. Shared memory is in neither list.
    cached = sum(
        statistics.get(f"total_{name}", statistics.get(name, 0))
        for name in ("active_file", "inactive_file")
    )
    return max(0, sum(_numbers(group, "memory.current", "memory.usage_in_bytes")) - cached)


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and its visible ancestors, in versions 1 and 2."""
    own = {}
    for line in _read(_PROC / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _read(_PROC / "mountinfo").splitlines():
        fields = line.split(" ")
        # A container mounts only a part of the tree, whose top is `root`.
        root, mount_point, kind, options = fields[3], fields[4], fields[-3], fields[-1]
        wanted = kind in own and (kind == "cgroup2" or controller in options.split(","))
        if wanted and own[kind].is_relative_to(root):
            below = own[kind].relative_to(root)
            yield from (Path(mount_point, part) for part in (below, *below.parents))


def _numbers(group: Path, *files: str) -> list[int]:
    """The whole numbers, from 0 up, in those of the files that the cgroup has."""
    return [int(word) for file in files for word in _read(group / file).split() if word.isdigit()]


def _statistics(group: Path) -> dict[str, int]:
    lines = _read(group / "memory.stat").splitlines()
    return {name: int(value) for name, value in map(str.split, lines)}


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""
