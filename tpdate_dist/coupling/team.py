"""The shards of one solve, as its driver and as each of them sees the others."""

import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

Arrays = Mapping[str, NDArray[Any]]
Reduction = Literal["sum", "max"]


class PeerLostError(RuntimeError):
    """Another shard died while they met, or during an all-reduce."""


class Group(Protocol):
    """One shard's place among the shards."""

    @property
    def rank(self) -> int: ...

    @property
    def size(self) -> int: ...

    def reduce(self, values: NDArray[Any], how: Reduction = "sum") -> NDArray[Any]:
        """All-reduce. Every shard gets the same result; `values` may be overwritten."""


class Board(Protocol):
    """Where shards and search tasks leave arrays for each other."""

    def put(self, name: str, arrays: Arrays) -> None: ...

    def get(self, name: str) -> Arrays: ...


class Team(Protocol):
    """The driver's handle on the shards."""

    @property
    def size(self) -> int: ...

    def call(self, method: str, *args: Any) -> list[Any]:
        """Run a method of every shard at once."""

    def run(self, task: Callable[..., Any], args: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Run `task(board, *args[rank])` for every shard, on the core that it leaves idle."""


class MemoryBoard:
    def __init__(self) -> None:
        self._arrays: dict[str, Arrays] = {}

    def put(self, name: str, arrays: Arrays) -> None:
        self._arrays[name] = arrays

    def get(self, name: str) -> Arrays:
        return self._arrays[name]


class Alone:
    rank, size = 0, 1

    def reduce(self, values: NDArray[Any], how: Reduction = "sum") -> NDArray[Any]:
        return values


@dataclass
class ThreadGroup:
    rank: int
    size: int
    barrier: threading.Barrier
    slots: tuple[list[Any], list[Any]]
    _turn: int = field(default=0, init=False)

    def reduce(self, values: NDArray[Any], how: Reduction = "sum") -> NDArray[Any]:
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


class LocalTeam:
    """Shards as threads of this process; their compiled loops release the interpreter lock."""

    def __init__(self, make_shard: Callable[[Group, Board], Any], size: int) -> None:
        self.size = size
        self._board = MemoryBoard()
        self._barrier = threading.Barrier(size)
        slots: tuple[list[Any], list[Any]] = ([None] * size, [None] * size)
        groups = [ThreadGroup(rank, size, self._barrier, slots) for rank in range(size)]
        self._shards = [make_shard(g if size > 1 else Alone(), self._board) for g in groups]

    def call(self, method: str, *args: Any) -> list[Any]:
        return self._together([(getattr(shard, method), args) for shard in self._shards])

    def run(self, task: Callable[..., Any], args: Sequence[tuple[Any, ...]]) -> list[Any]:
        return self._together([(task, (self._board, *own)) for own in args])

    def _together(self, calls: list[tuple[Callable[..., Any], tuple[Any, ...]]]) -> list[Any]:
        if self.size == 1:
            return [function(*args) for function, args in calls]
        with ThreadPoolExecutor(self.size) as pool:
            futures = [pool.submit(function, *args) for function, args in calls]
            try:
                for future in wait(futures, return_when="FIRST_EXCEPTION").done:
                    future.result()
            except BaseException:
                self._barrier.abort()
                raise
        return [future.result() for future in futures]
