"""The training of one network, from storage to weights, alone or in a Ray Train worker.

Torch takes a second to import, which the driver need not spend.
"""

import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tpdate_dist.execution.runtime.gauges import publish
from tpdate_dist.flow.batches import Interval
from tpdate_dist.flow.field import Trained
from tpdate_dist.flow.options import TrainOptions
from tpdate_dist.interface.progress import Progress, Update
from tpdate_dist.lagrangians.protocol import Lagrangian
from tpdate_dist.numerics import threads
from tpdate_dist.store import storage
from tpdate_dist.store.plans import read_plan

Checkpoint = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class TrainJob:
    """`states` has the URL of a zarr array for each time, `plans` that of a plan for each gap.

    `scratch` is a folder for this job alone: a checkpoint found there is taken to be its own.
    `trial` tags its gauges.
    """

    times: list[float]
    states: list[str]
    plans: list[str]
    lagrangian: Lagrangian
    options: TrainOptions
    device: str
    scratch: str
    trial: str = ""

    @property
    def networks(self) -> list[range]:
        """The intervals that each network learns."""
        every = range(len(self.plans))
        return [every] if self.options.plain else [range(k, k + 1) for k in every]


def train_network(
    job: TrainJob,
    device: str,
    number: int,
    progress: Progress,
    rank: int = 0,
    world: int = 1,
    wrap: Callable[[Any], Any] = lambda network: network,
    width: int = 1,
) -> Trained:
    """Train from its checkpoint in `job.scratch`, if there is one. Rank 0 writes the next ones.

    This process is worker `rank` of `world`, and computes on `width` threads.
    """
    from torch import distributed

    from tpdate_dist.flow.training import train

    url = storage.join(job.scratch, f"checkpoint-{number}.npz" if number else "checkpoint.npz")
    resume = [_read_checkpoint(url) if rank == 0 else None]
    if world > 1:
        # A network disk may still show another node the checkpoint before the last.
        distributed.broadcast_object_list(resume)

    def checkpoint(state: Checkpoint) -> None:
        if rank == 0:
            _write_checkpoint(url, state)

    def heard(update: Update) -> None:
        if rank == 0:
            publish(update.values, network=number, trial=job.trial)
            progress(update)

    with threads.openmp(width):
        return train(
            [_interval(job, k) for k in job.networks[number]],
            job.lagrangian,
            job.options,
            device=device,
            rank=rank,
            world=world,
            wrap=wrap,
            resume=resume[0],
            checkpoint=checkpoint,
            progress=heard,
        )


def _interval(job: TrainJob, k: int) -> Interval:
    source, target = map(storage.read_array, job.states[k : k + 2])
    return Interval(job.times[k], job.times[k + 1], source, target, read_plan(job.plans[k]))


def _write_checkpoint(url: str, state: Checkpoint) -> None:
    """As one file, so that it replaces the previous one atomically on any storage."""
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **state)
    storage.write_bytes(url, buffer.getvalue())


def _read_checkpoint(url: str) -> Checkpoint | None:
    if not storage.exists(url):
        return None
    with np.load(io.BytesIO(storage.read_bytes(url)), allow_pickle=False) as arrays:
        return dict(arrays)
