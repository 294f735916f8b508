"""A coupling shard inside a Ray actor: its all-reduce over gloo, and its board in zarr."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from tpdate_dist.cluster.gauges import publish
from tpdate_dist.cluster.pair_job import PairJob
from tpdate_dist.coupling.solve import shard_class
from tpdate_dist.coupling.team import Arrays, Reduction
from tpdate_dist.data import plans, storage

# Shards wait in an all-reduce for the slowest to finish its part. A dead peer is seen at once.
_PATIENCE = timedelta(hours=1)


class PeerLostError(RuntimeError):
    """Another shard died while they met, or during an all-reduce."""


@dataclass(frozen=True)
class ZarrBoard:
    url: str

    def put(self, name: str, arrays: Arrays) -> None:
        storage.write_arrays(storage.join(self.url, f"{name}.zarr"), arrays)

    def get(self, name: str) -> Arrays:
        return storage.read_arrays(storage.join(self.url, f"{name}.zarr"))


class GlooGroup:
    """A group of one needs no connection, and so no torch."""

    def __init__(self, rank: int, size: int, store: Any) -> None:
        self.rank, self.size = rank, size
        if size > 1:
            import torch

            self._torch = torch
            self._group = torch.distributed.ProcessGroupGloo(store, rank, size, _PATIENCE)

    def reduce(self, values: NDArray[Any], how: Reduction = "sum") -> NDArray[Any]:
        if self.size > 1:
            operation = getattr(self._torch.distributed.ReduceOp, how.upper())
            try:
                self._group.allreduce(self._torch.from_numpy(values), operation).wait()
            except RuntimeError as error:
                raise PeerLostError(str(error)) from error
        return values


class ShardActor:
    """Serves one pair of slices after another, each time in a new group."""

    def __init__(self) -> None:
        threadpool_limits(1)

    def ping(self) -> None:
        """Fails once the actor is dead."""

    def warm_up(self, alone: bool) -> None:
        if not alone:
            import torch.distributed  # noqa: F401

    def host(self, size: int) -> str:
        from tpdate_dist.cluster.rendezvous import host_store

        self._store, address = host_store(size)
        return address

    def join(self, job: PairJob, pair: int, rank: int, size: int, address: str | None) -> None:
        store = None
        try:
            if address is not None:
                from tpdate_dist.cluster.rendezvous import join_store

                store = self._store if rank == 0 else join_store(address, size)
            group = GlooGroup(rank, size, store)
        except RuntimeError as error:
            raise PeerLostError(str(error)) from error
        self._shard = shard_class(job.options)(job.problem(), group, ZarrBoard(job.board))
        self._job, self._pair, self._seconds = job, pair, 0.0

    def call(self, method: str, *args: Any) -> Any:
        started = time.perf_counter()
        result = getattr(self._shard, method)(*args)
        self._seconds += time.perf_counter() - started
        if method in ("solve", "edge_count"):
            figures = {"shard_edges": self._shard.edge_count(), "shard_seconds": self._seconds}
            publish(figures, pair=self._pair, shard=self._shard.group.rank)
        return result

    def write_plan(self) -> None:
        plans.write_part(self._job.out, self._shard.group.rank, self._shard.part())
        del self._shard


def run_task(task: Callable[..., Any], board: str, args: tuple[Any, ...]) -> Any:
    with threadpool_limits(1):
        return task(ZarrBoard(board), *args)
