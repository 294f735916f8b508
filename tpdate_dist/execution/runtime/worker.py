"""A unit inside a Ray worker, which sends the driver all that the unit says."""

import logging
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from queue import SimpleQueue
from typing import Any

import ray

from tpdate_dist.coupling.parallel import PeerLostError
from tpdate_dist.execution.executor import perform
from tpdate_dist.interface.errors import TpdateWarning
from tpdate_dist.interface.messages import speaking
from tpdate_dist.units import Slot

LOSSES = (
    PeerLostError,
    ray.exceptions.ActorUnavailableError,
    ray.exceptions.ActorUnschedulableError,
    ray.exceptions.LocalRayletDiedError,
    ray.exceptions.NodeDiedError,
    ray.exceptions.ObjectLostError,
    ray.exceptions.OutOfMemoryError,
    ray.exceptions.RayActorError,
    ray.exceptions.TaskUnschedulableError,
    ray.exceptions.WorkerCrashedError,
)

Message = tuple[str, Any]


def serve(
    call: Callable[..., Any], inputs: Sequence[Any], width: int, group: Any, memory: float
) -> Iterator[Message]:
    """Yield "started", then any "update", "warning" or "note", and last the "result"."""
    messages: SimpleQueue[Message] = SimpleQueue()
    given = Slot(width, lambda update: messages.put(("update", update)), group)

    def warn(message: Any, category: type[Warning], *place: Any, **named: Any) -> None:
        if issubclass(category, TpdateWarning):
            messages.put(("warning", str(message)))

    def note(record: logging.LogRecord) -> bool:
        messages.put(("note", (record.levelno, record.getMessage())))
        return False

    @speaking("worker")
    def work() -> None:
        try:
            messages.put(("result", perform(call, inputs, given, memory)))
        except BaseException as error:
            cause = error
            while isinstance(cause, ray.exceptions.RayTaskError):
                cause = cause.cause
            messages.put(
                ("error", PeerLostError(str(cause)) if isinstance(cause, LOSSES) else error)
            )

    yield "started", ray.get_runtime_context().get_node_id()
    logger = logging.getLogger("tpdate_dist")
    logger.setLevel(logging.INFO)
    logger.addFilter(note)
    try:
        with warnings.catch_warnings(action="always", category=TpdateWarning):
            warnings.showwarning = warn
            threading.Thread(target=work, daemon=True).start()
            while (message := messages.get())[0] not in ("result", "error"):
                yield message
    finally:
        logger.removeFilter(note)
    if message[0] == "error":
        raise message[1]
    yield message
