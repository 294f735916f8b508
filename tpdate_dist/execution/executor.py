"""Running a graph of units, each as soon as it is ready and there is room for it.

The order, the progress, cancelling and the record of what ran are the same for threads and for
Ray. Only `Workers.call` differs.
"""

import heapq
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextvars import copy_context
from dataclasses import dataclass, replace
from graphlib import TopologicalSorter
from typing import Any, Protocol

from tpdate_dist.execution import heap
from tpdate_dist.interface.progress import NEARLY, Progress, Update
from tpdate_dist.numerics import threads
from tpdate_dist.units import Slot, Unit, occupying

_LOOK_SECONDS = 1.0  # How soon CPUs that join a cluster are put to use.


@dataclass(frozen=True)
class Ran:
    """A unit had `width` CPUs from `start` to `end`, by the driver's `time.perf_counter`.

    `nodes` are the Ray nodes that they were on.
    """

    unit: Unit
    width: int
    start: float
    end: float
    nodes: frozenset[str] = frozenset()


class Workers(Protocol):
    """Where units compute."""

    def limits(self) -> tuple[int, float]:
        """The CPUs and the bytes that the running units may take together."""

    def call(
        self, unit: Unit, inputs: Sequence[Any], progress: Progress, cancelled: threading.Event
    ) -> tuple[Any, Ran]:
        """Run one unit to its end. This is called from many threads at once."""


@dataclass
class Threads:
    """The `Workers` of this process."""

    cpus: int
    memory: float

    def limits(self) -> tuple[int, float]:
        return self.cpus, self.memory

    def call(
        self, unit: Unit, inputs: Sequence[Any], progress: Progress, cancelled: threading.Event
    ) -> tuple[Any, Ran]:
        given, start = Slot(min(unit.width, self.cpus), progress), time.perf_counter()
        result = perform(unit.call, inputs, given, unit.memory)
        return result, Ran(unit, given.width, start, time.perf_counter())


def perform(call: Callable[..., Any], inputs: Sequence[Any], given: Slot, memory: float) -> Any:
    """A unit's own work, in whichever process has been given it."""
    heap.release(memory)
    with threads.limited(given.width), occupying(given):
        return call(*inputs)


def execute(
    wanted: Sequence[Unit], workers: Workers, progress: Progress, record: Callable[[Ran], None]
) -> Iterator[Any]:
    """The result of each of the `wanted` units in turn. Other results are dropped once used.

    Units start in depth-first order, so a pair's network does not queue behind the other pairs.
    After a failure or Ctrl-C the running units are ended, and none writes anything afterwards.
    """
    units = _depth_first(wanted)
    ranks = {unit: rank for rank, unit in enumerate(units)}
    last = set(wanted)
    readers = Counter([*wanted, *(earlier for unit in units for earlier in unit.after)])
    graph = TopologicalSorter({unit: unit.after for unit in units})
    graph.prepare()
    tally, cancelled = _Tally(units, progress), threading.Event()
    ready: list[int] = []
    running: dict[Future[tuple[Any, Ran]], Unit] = {}
    results: dict[Unit, Any] = {}

    def take(unit: Unit) -> Any:
        readers[unit] -= 1
        return results[unit] if readers[unit] else results.pop(unit)

    def check() -> None:
        if cancelled.is_set():
            raise CancelledError

    def work(unit: Unit, inputs: Sequence[Any]) -> tuple[Any, Ran]:
        def update(latest: Update) -> None:
            check()
            tally.update(unit, latest)

        if unit.kind != "driver":
            return workers.call(unit, inputs, update, cancelled)
        start = time.perf_counter()
        with occupying(Slot(unit.width, update, check=check)):
            result = unit.call(*inputs)
        # A driver's unit has used CPUs only if it steered Ray Train's workers. Its result is None
        # if those could not be had.
        width = unit.width if unit.width > 1 and result is not None else 0
        return result, Ran(unit, width, start, time.perf_counter())

    def finish(unit: Unit, result: Any, ran: Ran) -> None:
        results[unit] = result
        # A last unit that only keeps records is no part of its stage's work.
        if ran.width or unit not in last:
            record(ran)
        graph.done(unit)
        tally.finish(unit)

    def advance() -> None:
        for unit in graph.get_ready():
            heapq.heappush(ready, ranks[unit])
        cpus, memory = workers.limits()
        while ready and _fits(unit := units[ready[0]], list(running.values()), cpus, memory):
            heapq.heappop(ready)
            inputs = [take(earlier) for earlier in unit.after]
            alone = not running and (not ready or unit.width >= cpus)
            if alone and isinstance(workers, Threads):
                # Nothing can run beside it, and in the caller's thread Ctrl-C ends it at once.
                return finish(unit, *work(unit, inputs))
            running[_in_thread(work, unit, inputs)] = unit
        for future in wait(running, _LOOK_SECONDS, FIRST_COMPLETED).done:
            finish(running.pop(future), *future.result())

    try:
        tally.begin()
        for unit in wanted:
            while unit not in results:
                advance()
            yield take(unit)
    finally:
        cancelled.set()
        wait(running)


def _depth_first(wanted: Sequence[Unit]) -> list[Unit]:
    """Each unit directly after those that it waits for."""
    found: dict[Unit, None] = {}

    def visit(unit: Unit) -> None:
        if unit not in found:
            for earlier in unit.after:
                visit(earlier)
            found[unit] = None

    for unit in wanted:
        visit(unit)
    return list(found)


def _fits(unit: Unit, running: Sequence[Unit], cpus: int, memory: float) -> bool:
    """A unit that would be alone always fits."""
    others = [other for other in running if other.kind != "driver"]
    if unit.kind == "driver" or not others:
        return True
    together = [unit, *others]
    return sum(u.width for u in together) <= cpus and sum(u.memory for u in together) <= memory


def _in_thread(function: Callable[..., Any], *args: Any) -> Future[Any]:
    """The thread keeps the caller's context, and does not hold up an exit after a second Ctrl-C."""
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(function(*args))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=copy_context().run, args=[run], daemon=True).start()
    return future


class _Tally:
    """Joins the units' progress into that of their stages, which may overlap."""

    def __init__(self, units: Sequence[Unit], progress: Progress) -> None:
        self._progress, self._lock = progress, threading.Lock()
        self._left = Counter(unit.stage for unit in units)
        self._totals: dict[str, float] = defaultdict(float)
        for unit in units:
            self._totals[unit.stage] += unit.weight
        self._done: dict[str, float] = defaultdict(float)
        self._shares: dict[Unit, float] = defaultdict(float)
        self._latest = {stage: Update(stage, 0, 1) for stage in self._left}

    def begin(self) -> None:
        for stage in self._latest:
            self._show(stage)

    def update(self, unit: Unit, update: Update) -> None:
        with self._lock:
            self._advance(unit, update.done / update.total)
            self._latest[unit.stage] = update
            self._show(unit.stage)

    def finish(self, unit: Unit) -> None:
        with self._lock:
            self._advance(unit, 1)
            self._left[unit.stage] -= 1
            self._show(unit.stage)
            # Only the first unfinished stage is drawn. Once it ends, the next takes its place.
            while self._latest and not self._left[first := next(iter(self._latest))]:
                del self._latest[first]
                if self._latest:
                    self._show(next(iter(self._latest)))

    def _advance(self, unit: Unit, share: float) -> None:
        gain = max(share - self._shares[unit], 0)
        self._shares[unit] += gain
        self._done[unit.stage] += gain * unit.weight

    def _show(self, stage: str) -> None:
        share = min(self._done[stage] / (self._totals[stage] or 1), NEARLY)
        done, behind = share if self._left[stage] else 1, stage != next(iter(self._latest))
        self._progress(replace(self._latest[stage], stage=stage, done=done, total=1, behind=behind))
