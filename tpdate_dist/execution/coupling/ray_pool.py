"""Ray actors as the shards of a solve, and Dask tasks as their searches for edges."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import dask
import ray
from ray.util.dask import ray_dask_get
from ray.util.placement_group import placement_group_table
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from tpdate_dist.execution.coupling.pair_job import PairJob
from tpdate_dist.execution.coupling.shard_actor import ShardActor, load_search, run_search
from tpdate_dist.execution.runtime.tasks import plain_errors


class RayShardPool:
    """The `ShardPool` of one pair, with an actor on each CPU of the placement `group`.

    The actors reserve nothing themselves, or their Dask tasks would wait for ever for the CPU.
    They and the tasks' workers start, and load the pair, while the caller solves the coarse
    levels.
    """

    def __init__(self, group: Any, job: PairJob) -> None:
        self.size, self._job = group.bundle_count, job
        self._places = [PlacementGroupSchedulingStrategy(group, rank) for rank in range(self.size)]
        self._actors = [
            ray.remote(ShardActor).options(num_cpus=0, scheduling_strategy=place).remote()
            for place in self._places
        ]
        one_node = len(set(placement_group_table(group)["bundles_to_node_id"].values())) == 1
        address = self._actors[0].host.remote(self.size, one_node)
        self._joining = [
            actor.join.remote(job, rank, self.size, address)
            for rank, actor in enumerate(self._actors)
        ]
        self._joining += [_dask_task(place, load_search) for place in self._places]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        for actor in self._actors:
            ray.kill(actor)

    def call(self, method: str, *args: Any) -> list[Any]:
        return _gather(self._send(method, *args))

    def search(self, task: Callable[..., Any], ask: str, take: str, *args: Any) -> list[Any]:
        """A task reads the slices from zarr. Its request and its finds go by the object store."""
        found = [
            _dask_task(place, partial(run_search, task, self._job, request))
            for place, request in zip(self._places, self._send(ask, *args), strict=True)
        ]
        pairs = zip(self._actors, found, strict=True)
        return _gather([actor.call.remote(take, own) for actor, own in pairs])

    def write_parts(self, prefix: str) -> None:
        _gather([actor.write_part.remote(prefix) for actor in self._actors])

    def _send(self, method: str, *args: Any) -> list[Any]:
        _gather(self._joining)
        self._joining = []
        return [actor.call.remote(method, *args) for actor in self._actors]


def _dask_task(place: PlacementGroupSchedulingStrategy, call: Callable[[], Any]) -> Any:
    """A reference to its result, which stays in the object store."""
    where = {"num_cpus": 1, "scheduling_strategy": place, "max_retries": 0}
    task = dask.delayed(call, traverse=False)()
    return dask.compute(task, scheduler=ray_dask_get, ray_persist=True, ray_remote_args=where)[0]


def _gather(pending: list[Any]) -> list[Any]:
    """Raise the first failure at once, as the other shards may be waiting for that one."""
    waiting = list(pending)
    results: dict[Any, Any] = {}
    with plain_errors():
        while waiting:
            done, waiting = ray.wait(waiting)
            results.update(zip(done, ray.get(done), strict=True))
    return [results[reference] for reference in pending]
