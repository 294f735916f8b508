"""Units as Ray tasks, whose progress, notes, warnings and errors arrive as they would in-process.

Ray chooses the node, and makes a task wait while other jobs hold the CPUs or the memory.
"""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError
from ray.util.placement_group import placement_group, placement_group_table, remove_placement_group
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from tpdate_dist.coupling.parallel import PeerLostError
from tpdate_dist.execution.executor import Ran
from tpdate_dist.execution.runtime import capacity
from tpdate_dist.execution.runtime.worker import LOSSES, serve
from tpdate_dist.interface.errors import Command, Option, TpdateError, warn
from tpdate_dist.interface.progress import Progress
from tpdate_dist.units import Unit

_ATTEMPTS = 4  # A loss that keeps recurring is no accident, and is reported.
_POLL_SECONDS = 0.5
# A unit waits this long for several CPUs, and then takes fewer. Ray is slow to see them free.
_PATIENCE_SECONDS = 2.0
_FIRST_NOTE_SECONDS, _NOTE_SECONDS = 5, 60
_CANCEL_SECONDS = 10
# Ray reuses a worker at once only for a task with the same needs, so memory is rounded up to this.
_MEMORY_STEP = 256 << 20

logger = logging.getLogger("tpdate_dist")
_task = ray.remote(max_retries=0, max_calls=0)(serve)


@contextmanager
def plain_errors() -> Iterator[None]:
    """Raise a task's or an actor's known failure as itself, without Ray's traceback as its text."""
    try:
        yield
    except RayTaskError as error:
        if isinstance(error.cause, TpdateError | OSError | PeerLostError):
            raise error.cause from None
        raise


@dataclass
class Tasks:
    """The `Workers` of a Ray cluster. With `cpus` None, as many as it has at the moment."""

    cpus: int | None
    check_nodes: Callable[[], None]
    _started: set[Unit] = field(default_factory=set)
    _nodes: set[str] = field(default_factory=set)
    _lock: threading.Lock = field(default_factory=threading.Lock)
    _next_note: float = field(default_factory=lambda: time.monotonic() + _FIRST_NOTE_SECONDS)

    def __post_init__(self) -> None:
        # With a CPU free now, a late first task is only slow to start. So put off saying it waits.
        if capacity.free("CPU"):
            self._next_note += _NOTE_SECONDS

    def limits(self) -> tuple[int, float]:
        return self.cpus or max(capacity.present("CPU"), 1), math.inf

    def call(
        self, unit: Unit, inputs: Sequence[Any], progress: Progress, cancelled: threading.Event
    ) -> tuple[Any, Ran]:
        attempt = 1
        while True:
            try:
                with plain_errors():
                    return self._attempt(unit, inputs, progress, cancelled)
            except LOSSES as error:
                if attempt == _ATTEMPTS:
                    raise TpdateError(
                        f"The worker of {unit.name} was lost {_ATTEMPTS} times, most likely for "
                        f"lack of memory. Run the same {Command()} with more for each worker, or "
                        f"lower {Option('workers')} or {Option('chunk_cells')}; it resumes. Ray "
                        f"says:\n{error}"
                    ) from error
            finally:
                self._started.discard(unit)
                self._next_note = time.monotonic() + _FIRST_NOTE_SECONDS
            attempt += 1
            message = f"A worker died during {unit.name}. Carrying on from what it had saved."
            warn(message)

    def _attempt(
        self, unit: Unit, inputs: Sequence[Any], progress: Progress, cancelled: threading.Event
    ) -> tuple[Any, Ran]:
        with ExitStack() as stack:
            width, group = stack.enter_context(_reserved(unit))
            if group is None:
                # Without the strategy, a Tune trial's tasks are confined to its placement group.
                options = {"num_cpus": 1, "scheduling_strategy": "DEFAULT"}
                options |= {"memory": grantable(unit.memory), "num_gpus": int(unit.kind == "gpu")}
                nodes = set()
            else:
                # The group holds the CPUs, on which the unit's actors and their tasks take turns.
                # The unit's own task stays outside it, or its worker would be ended with the group.
                bundles = placement_group_table(group)["bundles_to_node_id"]
                place = NodeAffinitySchedulingStrategy(bundles[0], soft=True)
                options, nodes = (
                    {"num_cpus": 0, "scheduling_strategy": place},
                    set(bundles.values()),
                )
                self._meet(nodes)
            shared = group if unit.kind == "actors" else None
            stream = _task.options(name=f"{unit.stage}: {unit.name}", **options).remote(
                unit.call, inputs, width, shared, unit.memory
            )
            start = time.perf_counter()
            try:
                while not cancelled.is_set():
                    if not ray.wait([stream], timeout=_POLL_SECONDS)[0]:
                        self._while_waiting(unit, group)
                        continue
                    kind, content = ray.get(next(stream))
                    if kind == "result":
                        ray.wait([stream.completed()], timeout=_CANCEL_SECONDS)
                        ran = Ran(unit, width, start, time.perf_counter(), frozenset(nodes))
                        return content, ran
                    if kind == "started":
                        start = time.perf_counter()
                        self._started.add(unit)
                        nodes.add(content)
                        self._meet(nodes)
                    elif kind == "update":
                        progress(content)
                    elif kind == "warning":
                        warn(content)
                    else:
                        logger.log(*content)
                raise CancelledError
            except BaseException as error:
                # A task that has raised is ending by itself. To force it could kill its worker
                # just as that takes on the next task.
                _cancel(stream, grace=_CANCEL_SECONDS if isinstance(error, RayTaskError) else 0)
                raise

    def _meet(self, nodes: set[str]) -> None:
        """Check any of these nodes that is new, as it may not see the job's files."""
        with self._lock:
            if not nodes <= self._nodes:
                self.check_nodes()
                self._nodes |= nodes

    def _while_waiting(self, unit: Unit, group: Any) -> None:
        # Ray would wait for ever for a node to replace one that is gone.
        if group is not None and placement_group_table(group)["state"] != "CREATED":
            raise PeerLostError("A node of the unit is gone.")
        with self._lock:
            if self._started or time.monotonic() < self._next_note:
                return
            self._next_note = time.monotonic() + _POLL_SECONDS
            if not (awaited := capacity.lacking(grantable(unit.memory), unit.kind == "gpu")):
                return
            self._next_note += _NOTE_SECONDS
        logger.warning("Waiting for %s. The job goes on once there is room for it.", awaited)
        capacity.require(1)


@contextmanager
def _reserved(unit: Unit) -> Iterator[tuple[int, Any]]:
    """As many of the unit's CPUs as can be had now, as a placement group if they are several."""
    width = unit.width
    while width > 1:
        parts = width if unit.kind == "actors" else 1
        bundle = {"CPU": width // parts, "memory": grantable(unit.memory / parts)}
        group = placement_group([{name: n for name, n in bundle.items() if n}] * parts)
        try:
            if group.wait(_PATIENCE_SECONDS):
                yield width, group
                return
        finally:
            remove_placement_group(group)
        # If enough CPUs are free, they are on different nodes or lack memory. Then try half.
        width = free if (free := capacity.free("CPU")) < width else width // 2
    yield 1, None


def grantable(needed: float) -> int:
    """The bytes to ask of Ray: at most the largest node's, as more would never be granted."""
    steps = math.ceil(needed / _MEMORY_STEP)
    return min(steps * _MEMORY_STEP, capacity.largest_node("memory")) if steps else 0


def _cancel(stream: Any, grace: float) -> None:
    """Return once the task has ended, so that it writes no more. After `grace` s it is forced."""
    with suppress(RayError):
        if not ray.wait([stream.completed()], timeout=grace)[0]:
            ray.cancel(stream, force=True)
            ray.wait([stream.completed()], timeout=_CANCEL_SECONDS)
