"""What runs in each Ray Train worker."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import ray
import ray.train
import torch
from ray.train.collective import broadcast_from_rank_zero
from ray.train.torch import get_device
from torch import distributed
from torch.nn.parallel import DistributedDataParallel

from tpdate_dist.execution.runtime.rendezvous import host_store, join_store
from tpdate_dist.execution.training.job import TrainJob, train_network
from tpdate_dist.flow.options import choose_device
from tpdate_dist.interface.errors import TpdateError

_POLL_SECONDS = 0.02


def train_worker(job: TrainJob, number: int, use_gpu: bool, queue: Any) -> None:
    """Train, and send the updates and the result, or a failure that no retry would cure."""
    context = ray.train.get_context()
    rank, world = context.get_world_rank(), context.get_world_size()

    def send(message: object) -> Any:
        return queue.put.remote(ray.cloudpickle.dumps(message))

    try:
        device = _device(job.device if use_gpu else "cpu")
        with _process_group(rank, world, device):
            # Torch imports much on the first use of this, so let it do that while there is time.
            DistributedDataParallel(torch.nn.Linear(1, 1, device=device))
            while not ray.get(queue.is_open.remote()):
                time.sleep(_POLL_SECONDS)
            learned = train_network(job, device, number, send, rank, world, DistributedDataParallel)
        if rank == 0:
            ray.get(send(learned))
    except (ConnectionError, TimeoutError):
        raise
    except (TpdateError, OSError) as error:
        ray.get(send(error))


def _device(name: str) -> str:
    if choose_device(name) == "cpu":
        return "cpu"
    device = get_device()
    torch.cuda.set_device(device)
    return str(device)


@contextmanager
def _process_group(rank: int, world: int, device: str) -> Iterator[None]:
    if rank == 0:
        store, address = host_store(world)
        broadcast_from_rank_zero(address)
    else:
        store = join_store(broadcast_from_rank_zero(None), world)
    backend = "gloo" if device == "cpu" else "nccl"
    distributed.init_process_group(backend, store=store, rank=rank, world_size=world)
    yield
    # After a failure the peers may be gone, and Ray Train discards this process anyway.
    distributed.destroy_process_group()
