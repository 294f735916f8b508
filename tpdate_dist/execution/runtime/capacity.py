"""What a Ray cluster has, and asking its autoscaler for more.

Ray does not say how far a cluster may grow, so the way to find out is to ask and to watch.
"""

import logging
import time
from contextlib import ExitStack

import ray
from ray.util.placement_group import placement_group, remove_placement_group

from tpdate_dist.execution import ray_internals
from tpdate_dist.execution.planner import Room
from tpdate_dist.execution.runtime.embedded import is_embedded
from tpdate_dist.interface.errors import InputError, Option, TpdateError

_SCALE_UP_SECONDS = 20 * 60
# Ray's first autoscaler never refuses. It looks every 5 s, so this long a silence is a refusal.
_UNANSWERED_SECONDS = 60
_POLL_SECONDS = 0.5
_REPORT_SECONDS = 0.1  # How often a node says what it has free.

logger = logging.getLogger("tpdate_dist")


def present(resource: str) -> int:
    """How many of "CPU" or "GPU" the live nodes have, busy or not."""
    return int(sum(node["Resources"].get(resource, 0) for node in ray.nodes() if node["Alive"]))


def free(resource: str) -> int:
    """How many of "CPU" or "GPU", or how many bytes of "memory", no job holds now."""
    return int(ray.available_resources().get(resource, 0))


def room(most: int | None) -> Room:
    """The resources that no job holds now, with at most `most` CPUs."""
    wanted = min(most or present("CPU"), present("CPU"))
    for _ in range(3):
        if (cpus := min(free("CPU"), wanted)) == wanted:
            break
        time.sleep(_REPORT_SECONDS)  # This job's last tasks may still count as running.
    return Room(max(cpus, 1), free("memory"), True, max(largest_node("CPU"), 1), present("GPU"))


def largest_node(resource: str) -> int:
    """The most of a resource on any one live node that has CPUs."""
    nodes = (node["Resources"] for node in ray.nodes() if node["Alive"])
    return int(max((node.get(resource, 0) for node in nodes if node.get("CPU")), default=0))


def lacking(memory: int, gpu: bool) -> str | None:
    """In words, what keeps a task from starting that needs one CPU and so much else."""
    for resource in ["CPU"] + ["GPU"] * gpu:
        if not (count := present(resource)):
            return f"a {resource}, as the cluster has none now"
        if not free(resource):
            return f"a {resource}, as other jobs hold all {count} of the cluster's"
    nodes = ray_internals.free_on_each_node()
    if not any(node.get("CPU", 0) >= 1 and node.get("memory", 0) >= memory for node in nodes):
        return f"a node with a free CPU and {memory / 1e9:.1f} GB of free memory"
    return None


def require_gpu() -> None:
    if not _ask("GPU", 1):
        raise InputError(
            f"{Option('device')} is cuda, but the Ray cluster has no GPU and cannot add one. Give "
            f"{Option('device', 'cpu')}, or add a GPU node."
        )


def require(workers: int, resource: str = "CPU") -> None:
    """Return once the cluster has one `resource` for each worker, or raise if it never will."""
    if (found := _ask(resource, workers)) >= workers:
        return
    need = f"{workers} workers need {workers} {resource}s, but the cluster"
    if _is_fixed():
        remedy = (
            f"Give {Option('workers', found)} or fewer, or add nodes." if found else "Add nodes."
        )
        raise InputError(f"{need} can have at most {found}. {remedy}")
    raise InputError(
        f"{need} has {found}, and no autoscaler will add the rest. Lower {Option('workers')}, or "
        "let the cluster have more nodes."
    )


def up_to(count: int, resource: str = "CPU") -> int:
    """How many of `count` the cluster has, once it has grown as far towards that as it can."""
    try:
        return min(count, _ask(resource, count, all_or_none=False))
    except TpdateError:
        if not present(resource):
            raise
        return min(count, present(resource))


def _is_fixed() -> bool:
    return is_embedded() or ray_internals.autoscaler_report().fixed


def _ask(resource: str, count: int, *, all_or_none: bool = True) -> int:
    """How many there are, once there are `count` or the autoscaler will add no more."""
    if present(resource) >= count or _is_fixed():
        return present(resource)
    logger.info("Asking the autoscaler to bring the cluster to %d %ss.", count, resource)
    with ExitStack() as stack:
        # Placement groups, unlike `request_resources`, end with this process and leave other
        # jobs' requests in force.
        demands = set()
        for size in [count] if all_or_none else [1] * count:
            group = placement_group([{resource: 1.0}] * size)
            stack.callback(remove_placement_group, group)
            demands.add(group.id.hex())
        return _watch(resource, count, demands)


def _watch(resource: str, count: int, demands: set[str]) -> int:
    started = active = time.monotonic()
    earlier, failure = ray_internals.autoscaler_report().failures, ""
    while True:
        report = ray_internals.autoscaler_report()
        found, now = present(resource), time.monotonic()
        if found >= count or report.fixed:
            return found
        if not failure and (new := report.failures - earlier):
            _, failure = max(new)
            logger.info("The autoscaler could not start a node, and keeps trying: %s", failure)
        if report.launching:
            active = now
        elif demands & report.refused or (not failure and now - active > _UNANSWERED_SECONDS):
            return found
        if now - started > _SCALE_UP_SECONDS:
            why = f"Its autoscaler says: {failure}" if failure else "`ray status` says why."
            raise TpdateError(
                f"After {_SCALE_UP_SECONDS / 60:.0f} minutes the cluster has {found} of the "
                f"{count} {resource}s needed. Try again later, or lower {Option('workers')}. {why}"
            )
        time.sleep(_POLL_SECONDS)
