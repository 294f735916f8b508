"""A job is a graph of units. Each is a plain function, which knows nothing of where it runs.

`execution/executor.py` runs them, on threads or on Ray.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Literal

from tpdate_dist.interface.progress import Progress, ignore


@dataclass(frozen=True, eq=False)
class Unit:
    """`call(*results)`, once the units of `after` have given those results.

    A unit may be started again after its worker has died, so it must be safe to repeat.

    stage: what its progress counts towards, with this `weight`.
    name: how messages speak of it, such as "pair 3".
    width: the CPUs that it should get. On a busy cluster it may get fewer.
    memory: the bytes that it needs on them together, beyond an idle process's.
    kind: "threads" has its CPUs in one process, and "actors" anywhere on a cluster. "gpu" takes a
        GPU too. "driver" only steers or keeps records: it runs in the driver, and takes no CPU.
    """

    stage: str
    name: str
    call: Callable[..., Any]
    after: Sequence["Unit"] = ()
    width: int = 1
    memory: float = 0
    weight: float = 1
    kind: Literal["threads", "actors", "gpu", "driver"] = "threads"


# Runs the units and all that they come after, and gives their results in order.
Runner = Callable[[Sequence[Unit], Progress], Iterator[Any]]


@dataclass(frozen=True)
class Slot:
    """What a running unit was given.

    `progress` raises once the job has been cancelled. A unit in the driver can also call `check`.
    `group` is the Ray placement group of a unit that has several CPUs for actors.
    """

    width: int = 1
    progress: Progress = ignore
    group: Any = None
    check: Callable[[], None] = lambda: None


_slot: ContextVar[Slot | None] = ContextVar("slot", default=None)


def slot() -> Slot:
    """That of the unit which is running in this thread."""
    return _slot.get() or Slot()


@contextmanager
def occupying(given: Slot) -> Iterator[None]:
    token = _slot.set(given)
    try:
        yield
    finally:
        _slot.reset(token)
