"""How one solve is shared out. A *shard* owns some rows of the plan, and one *driver* steers all.

The driver sees the shards as a `ShardPool`, and each shard sees the others as a `ProcessGroup`.
Their forms for threads are here, and `execution.coupling` has those for Ray.
"""

import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

Arrays = Mapping[str, NDArray[Any]]
Reduction = Literal["sum", "max"]


class PeerLostError(RuntimeError):
    """Another shard died while they met, or during an all-reduce."""


class ProcessGroup(Protocol):
    """One shard's `rank` among `size` shards, as in MPI and torch.distributed."""

    rank: int
    size: int

    def all_reduce(self, values: NDArray[Any], how: Reduction = "sum") -> NDArray[Any]:
        """Every shard gets the same result; `values` may be overwritten."""


class ShardPool(Protocol):
    """The driver's handle on the shards."""

    size: int

    def call(self, method: str, *args: Any) -> list[Any]:
        """Run a method of every shard at once, and return their results in the order of rank."""

    def search(self, task: Callable[..., Any], ask: str, take: str, *args: Any) -> list[Any]:
        """For every shard, `shard.take(task(problem, shard.ask(*args)))`.

        `task` searches for edges. On Ray it is a Dask task, which has the shard's core meanwhile.
        """


@dataclass
class Unison:
    """The shards of a pool, called as if they were one shard. The first one's result is returned.

    That suits every method of `Shard` that gives the same result on all shards, or none.
    """

    pool: ShardPool

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return lambda *args: self.pool.call(method, *args)[0]


class SoloGroup:
    rank, size = 0, 1

    def all_reduce(self, values: NDArray[Any], how: Reduction = "sum") -> NDArray[Any]:
        return values


@dataclass
class ThreadGroup:
    rank: int
    size: int
    barrier: threading.Barrier
    slots: tuple[list[Any], list[Any]]
    _turn: int = 0

    def all_reduce(self, values: NDArray[Any], how: Reduction = "sum") -> NDArray[Any]:
        # With two sets of slots in turn, nobody overwrites what a slower thread still reads.
        self._turn = 1 - self._turn
        slots = self.slots[self._turn]
        slots[self.rank] = values.copy()
        self.barrier.wait()
        combine = np.add if how == "sum" else np.maximum
        combine(slots[0], slots[1], out=values)
        for other in slots[2:]:
            combine(values, other, out=values)
        return values


class ThreadShardPool:
    """Shards as threads of this process; their compiled loops release the interpreter lock."""

    def __init__(self, make_shard: Callable[[ProcessGroup], Any], size: int) -> None:
        self.size = size
        self._barrier = threading.Barrier(size)
        slots: tuple[list[Any], list[Any]] = ([None] * size, [None] * size)
        groups = [ThreadGroup(rank, size, self._barrier, slots) for rank in range(size)]
        self._shards = [make_shard(g if size > 1 else SoloGroup()) for g in groups]

    def call(self, method: str, *args: Any) -> list[Any]:
        return self._each(lambda shard: getattr(shard, method)(*args))

    def search(self, task: Callable[..., Any], ask: str, take: str, *args: Any) -> list[Any]:
        def search(shard: Any) -> Any:
            return getattr(shard, take)(task(shard.problem, getattr(shard, ask)(*args)))

        return self._each(search)

    def _each(self, function: Callable[[Any], Any]) -> list[Any]:
        if self.size == 1:
            return [function(self._shards[0])]
        with ThreadPoolExecutor(self.size) as pool:
            futures = [pool.submit(function, shard) for shard in self._shards]
            try:
                for future in wait(futures, return_when="FIRST_EXCEPTION").done:
                    future.result()
            except BaseException:
                self._barrier.abort()  # Or the others would wait for ever in an all-reduce.
                raise
        return [future.result() for future in futures]
