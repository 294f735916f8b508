"""The training loop: the same for one process and for each of many workers."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from tpdate_dist.flow.batches import START, Batches
from tpdate_dist.flow.loss import matching_loss
from tpdate_dist.flow.network import Network, to_array
from tpdate_dist.flow.normaliser import Normaliser
from tpdate_dist.flow.optimiser import Optimiser
from tpdate_dist.flow.options import KINDS, TrainOptions, Weights
from tpdate_dist.flow.sampling import Interval
from tpdate_dist.interface.errors import InputError, Option, TpdateError
from tpdate_dist.interface.progress import Progress, Update, ignore
from tpdate_dist.lagrangians.protocol import Lagrangian
from tpdate_dist.numerics.arrays import Floats

__all__ = ["TrainOptions", "Trained", "train"]

_CHECKPOINTS = 10  # So an interruption loses a tenth of the training at most.
_REPORT_STEPS = 50  # Reading a loss makes the device and the workers wait, so it is done seldom.


@dataclass(frozen=True)
class Trained:
    """All that a field needs, and the loss of each step over all workers."""

    weights: dict[str, np.ndarray]
    losses: Floats

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """One field from those of consecutive single intervals, with the mean of their losses."""
        if len(parts) == 1:
            return parts[0]
        weights = parts[0].weights | {
            name: np.stack([part.weights[name] for part in parts])
            for name in parts[0].weights
            if name.startswith("network.")
        }
        normaliser = Normaliser.joined([Normaliser.from_weights(part.weights) for part in parts])
        return cls(weights | normaliser.to_weights(), np.mean([p.losses for p in parts], axis=0))


def train(
    intervals: Sequence[Interval],
    lagrangian: Lagrangian,
    options: TrainOptions,
    *,
    device: str = "cpu",
    rank: int = 0,
    world: int = 1,
    wrap: Callable[[torch.nn.Module], torch.nn.Module] = lambda network: network,
    resume: Weights | None = None,
    checkpoint: Callable[[dict[str, np.ndarray]], None] | None = None,
    progress: Progress = ignore,
) -> Trained:
    """Regress one network on the travelling pairs of all `intervals`.

    With `world` workers, `wrap` makes the network average its gradients over them. Every worker
    hands `checkpoint` the same arrays at the same steps, and `resume` goes on from those exactly.
    """
    if options.batch_size < world:
        raise InputError(
            f"A batch of {options.batch_size} pairs cannot be shared by {world} workers. Raise "
            f"{Option('batch_size')} or lower {Option('workers')}."
        )
    batches = Batches(intervals, lagrangian, options)
    constants = batches.normaliser.to_weights() | {"kind": np.array([KINDS.index(options.kind)])}
    network = _start(batches, options) if resume is None else Network.from_weights(resume)
    model = wrap(network.to(device))
    optimiser = Optimiser(network, options)
    losses: list[float] = []
    if resume is not None:
        losses = resume["losses"].tolist()
        optimiser.restore(resume, len(losses))
        if len(losses) == options.steps:
            progress(Update("train", options.steps, options.steps))

    stream = batches.stream(len(losses), rank, world)
    saves = {math.ceil(options.steps * n / _CHECKPOINTS) for n in range(1, _CHECKPOINTS + 1)}
    recent, since = [], time.perf_counter()
    for step in range(len(losses), options.steps):
        inputs, targets = (torch.from_numpy(part).to(device) for part in next(stream))
        loss = matching_loss(model(inputs), targets, options.batch_size, world)
        optimiser.descend(loss, step)
        recent.append(loss.detach())

        done = step + 1
        if done in saves or done % _REPORT_STEPS == 0:
            latest = _over_workers(torch.stack(recent), world, done)
            losses += latest.tolist()
            rate = len(recent) * options.batch_size / (time.perf_counter() - since)
            values = {"loss": float(latest.mean()), "samples_per_second": rate}
            progress(Update("train", done, options.steps, values, even=True))
            if checkpoint is not None and done in saves:
                checkpoint(network.to_weights() | optimiser.save() | {"losses": np.array(losses)})
            recent, since = [], time.perf_counter()
    return Trained(network.to_weights() | constants, np.array(losses))


def _start(batches: Batches, options: TrainOptions) -> Network:
    widths = [batches.input_width, *[options.width] * options.depth, batches.normaliser.dim]
    return Network.random(widths, np.random.default_rng([options.seed, START]))


def _over_workers(losses: torch.Tensor, world: int, step: int) -> Floats:
    """The mean of the workers' losses. All see it, so all stop together if it is not finite."""
    if world > 1 and torch.distributed.is_initialized():
        torch.distributed.all_reduce(losses)
        losses /= world
    if not losses.isfinite().all():
        raise TpdateError(
            f"The training loss was NaN or infinite by step {step}. Look for extreme values in the "
            "features and positions, and check that the Lagrangian's paths are finite."
        )
    return to_array(losses)
