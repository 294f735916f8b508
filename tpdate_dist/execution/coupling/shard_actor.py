"""A coupling shard inside a Ray actor: the group that it joins, and its searches."""

import time
from collections.abc import Callable
from typing import Any

import ray
from threadpoolctl import threadpool_limits

from tpdate_dist.coupling.parallel import ProcessGroup
from tpdate_dist.coupling.solve import shard_class
from tpdate_dist.execution.coupling.node_group import SCHEME, Listener, NodeGroup
from tpdate_dist.execution.coupling.pair_job import PairJob
from tpdate_dist.execution.runtime.gauges import publish
from tpdate_dist.store import plans


class ShardActor:
    def __init__(self) -> None:
        threadpool_limits(1)

    def host(self, size: int, one_node: bool) -> str:
        """The address at which the others join this shard, whose rank is 0."""
        self._listener = Listener.open(size) if one_node else None
        if self._listener is not None:
            return self._listener.address
        from tpdate_dist.execution.runtime.rendezvous import host_store

        self._rendezvous, address = host_store(size)
        return address

    def join(self, job: PairJob, rank: int, size: int, address: str) -> None:
        self._shard = shard_class(job.options)(job.problem(), self._group(rank, size, address))
        self._job, self._seconds = job, 0.0

    def call(self, method: str, *args: Any) -> Any:
        started = time.perf_counter()
        result = getattr(self._shard, method)(*args)
        self._seconds += time.perf_counter() - started
        if method in ("sinkhorn", "edge_count"):
            figures = {"shard_edges": self._shard.edge_count(), "shard_seconds": self._seconds}
            rank = self._shard.group.rank
            publish(figures, pair=self._job.pair, trial=self._job.trial, shard=rank)
        return result

    def write_part(self, prefix: str) -> None:
        plans.write_part(self._job.out, self._shard.group.rank, self._shard.part(), prefix)

    def _group(self, rank: int, size: int, address: str) -> ProcessGroup:
        if rank == 0 and self._listener:
            return NodeGroup.host(self._listener, size)
        if address.startswith(SCHEME):
            return NodeGroup.join(address, rank, size)
        from tpdate_dist.execution.coupling.gloo_group import GlooGroup

        return GlooGroup(rank, size, self._rendezvous if rank == 0 else address)


def load_search() -> None:
    """A first task, whose unpickling makes a worker import this module and all of the solver."""


def run_search(task: Callable[..., Any], job: PairJob, request: Any) -> Any:
    """A Dask task. It reads the slices while the shard is still making its `request`."""
    problem = job.problem()
    with threadpool_limits(1):
        return task(problem, ray.get(request))
