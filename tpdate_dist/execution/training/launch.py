"""The units that train the networks of a field."""

import threading
from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from typing import Any

from tpdate_dist.execution.engine import Engine
from tpdate_dist.execution.planner import Training
from tpdate_dist.execution.training.job import TrainJob, train_network
from tpdate_dist.flow.field import Trained
from tpdate_dist.flow.options import choose_device
from tpdate_dist.units import Unit, slot

__all__ = ["TrainJob", "network_units"]


def network_units(
    stage: str,
    engine: Engine,
    job: TrainJob,
    plan: Training,
    pairs: Mapping[int, Unit],
    *,
    gpu: bool = False,
    memory: float = 0,
    patience: float = 0,
) -> list[Unit]:
    """A unit for each network, which gives it as `Trained`, and resumes from `job.scratch`.

    A network comes after those of its intervals' `pairs` that are still to be coupled.

    On several Ray Train workers it takes three units. One sets an event once the plans are there.
    One steers the workers, which may start earlier and wait `patience` seconds for that event. The
    last trains the network alone if the workers could not be had.
    """
    device = job.device if gpu or engine.name == "local" else "cpu"
    if engine.name == "local":
        # Not in a unit's thread: SciPy fails in other threads while torch is half imported.
        import_module("torch")
    kind: Any = "gpu" if gpu else "threads"

    def unit(number: int) -> Unit:
        name, alone = f"the training of network {number}", partial(_alone, job, device, number)
        after = [pairs[k] for k in job.networks[number] if k in pairs]
        if engine.name == "local" or plan.width == 1:
            return Unit(stage, name, alone, after, plan.width, memory, kind=kind)
        planned = threading.Event()
        opened = Unit(stage, "its start", partial(_set, planned), after, weight=0, kind="driver")
        steer = partial(_together, job, number, gpu, engine.embedded, planned, patience)
        first = [] if plan.early else [opened]
        together = Unit(stage, name, steer, first, plan.width, kind="driver")
        rest = partial(_unless_learned, alone)
        return Unit(stage, name, rest, [opened, together], 1, memory, weight=0, kind=kind)

    return list(map(unit, range(len(job.networks))))


def _alone(job: TrainJob, device: str, number: int, *_: Any) -> Trained:
    given = slot()
    return train_network(job, choose_device(device), number, given.progress, width=given.width)


def _unless_learned(alone: Callable[[], Trained], _: None, learned: Trained | None) -> Trained:
    """One process goes on from the workers' checkpoint, if they left one, with whole batches."""
    return learned or alone()


def _set(event: threading.Event, *_: Any) -> None:
    event.set()


def _together(
    job: TrainJob,
    number: int,
    gpu: bool,
    embedded: bool,
    planned: threading.Event,
    patience: float,
    *_: Any,
) -> Trained | None:
    from tpdate_dist.execution.training.driver import train_together

    return train_together(job, number, gpu, embedded, planned, patience)
