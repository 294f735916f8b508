"""Where a run computes: in this process, on an embedded Ray, or on a Ray cluster.

Ray is imported only once it has been chosen.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from tpdate_dist.execution.executor import Ran, Threads, Workers, execute
from tpdate_dist.execution.planner import Room
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.interface.progress import Progress, ignore
from tpdate_dist.interface.settings import Settings
from tpdate_dist.numerics import machine, threads
from tpdate_dist.units import Unit

LARGE_SLICE = 50_000
# Up to so many cores, threads keep them busy, and Ray's processes would only add to the memory.
FEW_CORES = 4
CPU_COUNT = machine.cores()
DEFAULT_WORKERS = threads.DEFAULT
# A larger number is refused: it is a typing error, or was meant for a cluster.
MOST_WORKERS = 4 * max(os.cpu_count() or 1, 8)

# A process has one connection to Ray, which lasts until the last of its users has left.
_connection, _connecting, _users = ExitStack(), threading.Lock(), 0


@dataclass(frozen=True)
class Engine:
    """Runs units. It holds no connection, so it can be sent to a Tune trial or be built in one.

    name: "local" or "ray".
    workers: the most CPUs that the job takes at once.
    embedded: the Ray is one that this process started for itself.
    explicit: the user chose `workers`. Otherwise the job follows a cluster as that grows.
    check_nodes: raises if a node does not see the job's files. `sharing` sets it.
    ran: the units that have run, under their stages' names.
    """

    name: str
    workers: int
    embedded: bool = False
    explicit: bool = False
    check_nodes: Callable[[], None] = field(default=lambda: None, compare=False)
    ran: dict[str, list[Ran]] = field(default_factory=dict, compare=False)

    @property
    def _most_cpus(self) -> int | None:
        """None if the job takes all that a cluster has, also as that grows."""
        return self.workers if self.explicit or self.embedded else None

    def run(self, units: Sequence[Unit], progress: Progress = ignore) -> Iterator[Any]:
        """Run the `units` and all that they come after. Their results come in order."""
        workers: Workers
        if self.name == "ray":
            from tpdate_dist.execution.runtime.tasks import Tasks

            workers = Tasks(self._most_cpus, self.check_nodes)
        else:
            workers = Threads(self.workers, machine.free_memory())
        # A node that joins meanwhile may fail, or write to a disk of its own.
        self.check_nodes()
        try:
            yield from execute(units, workers, progress, self._record)
        except Exception:
            self.check_nodes()
            raise
        self.check_nodes()

    def _record(self, ran: Ran) -> None:
        self.ran.setdefault(ran.unit.stage, []).append(ran)

    def room(self) -> Room:
        """The CPUs and the memory that are free for this job now, for the planner."""
        if self.name == "local":
            return Room(self.workers, machine.free_memory())
        from tpdate_dist.execution.runtime import capacity

        return capacity.room(self._most_cpus)

    def sharing(self, reads: Sequence[str], writes: Sequence[str]) -> "Engine":
        """This engine, for work in which every node `reads` some URLs and `writes` to some folders.

        An InputError names the nodes that do not see them: now, and whenever work meets new ones.
        """
        if self.name != "ray" or self.embedded:
            return self
        from tpdate_dist.execution.runtime.visibility import NodeCheck

        check = NodeCheck(reads, writes)
        check()
        return replace(self, check_nodes=check)


def cluster_address(settings: Settings) -> str | None:
    """The cluster that the settings or RAY_ADDRESS name, if any."""
    address = settings.address or os.environ.get("RAY_ADDRESS")
    return None if settings.engine == "local" or address in ("", "local") else address


def choose_engine(settings: Settings, cells: int) -> str:
    """Resolve `auto`, given the number of cells in the largest slice."""
    if settings.engine != "auto":
        return settings.engine
    large = cells > LARGE_SLICE and CPU_COUNT > FEW_CORES
    # Several workers alone are no reason to start Ray. But a Ray that the caller has started
    # costs nothing more, and may be a cluster.
    asked = (settings.workers or 1) > 1 and _ray_is_running()
    return "ray" if cluster_address(settings) or large or asked else "local"


@contextmanager
def open_engine(settings: Settings, cells: int) -> Iterator[Engine]:
    """The engine for slices of at most `cells` cells. A Ray that is initialised stays running."""
    explicit = settings.workers is not None
    check_device(settings)
    if choose_engine(settings, cells) == "local":
        yield Engine("local", workers_here(settings.workers), explicit=explicit)
        return

    import ray

    from tpdate_dist.execution.runtime import capacity
    from tpdate_dist.execution.runtime.embedded import embedded_ray, is_embedded
    from tpdate_dist.execution.runtime.remote import remote_ray

    with keeping_ray():
        with _connecting:
            if not ray.is_initialized():
                address = cluster_address(settings)
                _connection.enter_context(
                    remote_ray(address, _users_code(settings))
                    if address
                    else embedded_ray(workers_here(settings.workers))
                )
        workers, embedded = settings.workers or max(capacity.present("CPU"), 1), is_embedded()
        if embedded:
            workers = min(workers, capacity.present("CPU"))
        check_device(settings)
        capacity.require(workers)
        yield Engine("ray", workers, embedded=embedded, explicit=explicit)


@contextmanager
def keeping_ray() -> Iterator[None]:
    """A Ray that an engine starts or joins within the block stays for the later ones."""
    global _users
    with _connecting:
        _users += 1
    try:
        yield
    finally:
        with _connecting:
            _users -= 1
            if not _users:
                _connection.close()


def in_ray_worker() -> bool:
    """Whether this process runs a task or an actor, and so may hold CPUs that units would need."""
    ray = sys.modules.get("ray")
    return bool(
        ray and _ray_is_running() and ray.get_runtime_context().worker.mode == ray.WORKER_MODE
    )


def check_device(settings: Settings) -> None:
    """Refuse `--device cuda` where no GPU is to be had. `open_engine` calls this first.

    A cluster is judged once this process has joined it, and may first have to add a GPU node.
    """
    if settings.device != "cuda":
        return
    if _ray_is_running() and choose_engine(settings, 0) == "ray":
        from tpdate_dist.execution.runtime import capacity

        capacity.require_gpu()
    elif not cluster_address(settings):
        from tpdate_dist.flow.options import choose_device

        choose_device(settings.device)


def _ray_is_running() -> bool:
    return (ray := sys.modules.get("ray")) is not None and bool(ray.is_initialized())


def _users_code(settings: Settings) -> list[object]:
    from tpdate_dist.lagrangians.resolve import load, resolve

    code: list[object] = [] if settings.lagrangian is None else [resolve(settings.lagrangian)]
    if (function := settings.self_driven) is not None:
        code.append(load(function) if isinstance(function, str) else function)
    return code


def workers_here(asked: int | None) -> int:
    """The workers to use on this machine: no more than it has cores."""
    if asked is None:
        return DEFAULT_WORKERS
    if asked > MOST_WORKERS:
        raise InputError(
            f"{Option('workers')} is {asked}, but this machine has {CPU_COUNT} cores. Give "
            f"{Option('workers', CPU_COUNT)}, or the {Option('address')} of a cluster."
        )
    return min(asked, CPU_COUNT)
