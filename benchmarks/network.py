"""One coupling by two shards in network namespaces of their own, with a cable between them.

It needs Linux, root and iproute2. The namespaces have no route to anywhere else.
"""

import ctypes
import os
import subprocess
import time
from multiprocessing import get_context
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measure import WORK, record
from benchmarks.solvers import WARM_UP_CELLS
from benchmarks.tissues import pair_job
from tpdate_dist.coupling.frank_wolfe.sparse_shard import SparseShard
from tpdate_dist.coupling.solve import Solver
from tpdate_dist.execution.coupling.gloo_group import GlooGroup
from tpdate_dist.execution.coupling.pair_job import PairJob

CELLS, CLONE_NEWNET, RENDEZVOUS = 90_000, 0x40000000, WORK / "rendezvous"
RATES = (None, "10gbit", "1gbit")


class CountingGroup(GlooGroup):
    calls = sent = 0

    def all_reduce(self, values: np.ndarray, how: Any = "sum") -> np.ndarray:
        self.calls, self.sent = self.calls + 1, self.sent + values.nbytes
        return super().all_reduce(values, how)


class Node:
    def __init__(self) -> None:
        if ctypes.CDLL(None).unshare(CLONE_NEWNET):
            raise SystemExit("This needs the right to make network namespaces. Run it as root.")
        threadpool_limits(1)

    def pid(self) -> int:
        return os.getpid()

    def connect(self, rank: int) -> None:
        subprocess.run(f"ip address add 10.0.0.{rank + 1}/24 dev cable".split(), check=True)
        subprocess.run(["ip", "link", "set", "cable", "up"], check=True)
        time.sleep(1)  # Until the other end is up too.
        os.environ["GLOO_SOCKET_IFNAME"] = "cable"
        self.group = CountingGroup(rank, 2, RENDEZVOUS.as_uri())

    def limit(self, rate: str) -> None:
        command = f"tc qdisc replace dev cable root tbf rate {rate} burst 128k latency 50ms"
        subprocess.run(command.split(), check=True)

    def exchange(self, floats: int) -> float:
        """Median milliseconds of an all-reduce."""
        values, moments = np.zeros(floats, np.float32), []
        for _ in range(200):
            self.group.all_reduce(values)
            moments.append(time.perf_counter())
        return 1e3 * float(np.median(np.diff(moments)))

    def begin(self, job: PairJob) -> None:
        self.shard = SparseShard(job.problem(), self.group)
        self.group.calls = self.group.sent = 0

    def call(self, method: str, *args: Any) -> Any:
        return getattr(self.shard, method)(*args)

    def search(self, task: Any, ask: str, take: str, *args: Any) -> Any:
        return self.call(take, task(self.shard.problem, self.call(ask, *args)))

    def traffic(self) -> dict[str, float]:
        return {"all_reduces": self.group.calls, "megabytes": self.group.sent / 1e6}


def serve(pipe: Connection) -> None:
    node = Node()
    while message := pipe.recv():
        pipe.send(getattr(node, message[0])(*message[1:]))


class Nodes:
    """A `ShardPool`. Its own messages go by pipes, and only the shards' by the cable."""

    size = 2

    def __init__(self) -> None:
        context, self.pipes = get_context("spawn"), []
        for _ in range(self.size):
            ours, theirs = context.Pipe()
            context.Process(target=serve, args=[theirs], daemon=True).start()
            self.pipes.append(ours)
        first, second = self.ask("pid")
        cable = f"ip link add cable netns {first} type veth peer name cable netns {second}"
        subprocess.run(cable.split(), check=True)
        RENDEZVOUS.unlink(missing_ok=True)
        for rank, pipe in enumerate(self.pipes):
            pipe.send(("connect", rank))
        for pipe in self.pipes:
            pipe.recv()

    def ask(self, *message: Any) -> list[Any]:
        for pipe in self.pipes:
            pipe.send(message)
        return [pipe.recv() for pipe in self.pipes]

    def call(self, method: str, *args: Any) -> list[Any]:
        return self.ask("call", method, *args)

    def search(self, *args: Any) -> list[Any]:
        return self.ask("search", *args)

    def solve(self, job: PairJob) -> dict[str, float]:
        self.ask("begin", job)
        start = time.perf_counter()
        gap = Solver(job.problem(), job.options, self).run().gap
        return {"seconds": time.perf_counter() - start, "gap": gap} | self.ask("traffic")[0]


def main() -> None:
    nodes = Nodes()
    threadpool_limits(1)
    nodes.solve(pair_job(WARM_UP_CELLS))
    for rate in RATES:
        if rate:
            nodes.ask("limit", rate)
        small, columns = (nodes.ask("exchange", floats)[0] for floats in (2, CELLS))
        solved = nodes.solve(pair_job(CELLS))
        record("network", rate=rate, small_ms=small, columns_ms=columns, **solved)


if __name__ == "__main__":
    main()
