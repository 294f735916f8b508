"""The training loop, which is the same for one process and for each of many workers."""

import math
import time
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch.nn.functional import mse_loss

from tpdate_dist.flow.batches import Batches, Interval
from tpdate_dist.flow.field import Trained
from tpdate_dist.flow.network import Network, Optimiser, to_array
from tpdate_dist.flow.options import KINDS, TrainOptions, Weights
from tpdate_dist.interface.errors import InputError, Option, TpdateError
from tpdate_dist.interface.progress import Progress, Update, ignore
from tpdate_dist.lagrangians.protocol import Lagrangian
from tpdate_dist.numerics.arrays import Floats

__all__ = ["TrainOptions", "Trained", "train"]

_CHECKPOINTS = 10  # An interruption then loses at most a tenth of the training.
_REPORT_STEPS = 50  # Reading a loss makes the device and the workers wait, so it is done seldom.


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
    """Learn a velocity field by travelling pair flow matching (section 5.2 of the paper).

    For the particle field this minimises, over the weights θ of one network,

        E ½ (‖v_θ(x, t) − u¹‖² + ‖v_θ(y, t) − u²‖²),   (z, z′) ~ γ ⊗ γ,   t ~ U[0, 1),

    where the travelling pair with the endpoints z and z′ is at (x, y) at the time t, and has the
    velocities (u¹, u²) there. `Batches` lists what changes for the pair and interaction fields.

    Parameters
    ----------
    intervals
        Consecutive pairs of slices, each with its plan γ.
    lagrangian
        Its `travel` gives the travelling pairs.
    options
        The kind of field, the network's size and the optimiser's settings.
    device
        The torch device to train on.
    rank, world
        This worker's number, and the number of workers that share each batch.
    wrap
        With several workers, makes the network average its gradients over them.
    resume
        Arrays that `checkpoint` was given. The training goes on from them exactly.
    checkpoint
        Called ten times on the way. Every worker gives it the same arrays.
    progress
        Told the step and the loss.
    """
    if options.batch_size < world:
        raise InputError(
            f"A batch of {options.batch_size} pairs cannot be shared by {world} workers. Raise "
            f"{Option('batch_size')} or lower {Option('workers')}."
        )
    batches = Batches(intervals, lagrangian, options)
    network = _untrained(batches, options) if resume is None else Network.from_weights(resume)
    model = wrap(network.to(device))
    optimiser = Optimiser(network, options)
    losses: list[float] = []
    if resume is not None:
        losses = resume["losses"].tolist()
        optimiser.restore(resume)
        if len(losses) == options.steps:
            progress(Update("train", options.steps, options.steps))

    stream = batches.stream(len(losses), rank, world)
    saves = {math.ceil(options.steps * n / _CHECKPOINTS) for n in range(1, _CHECKPOINTS + 1)}
    # Each pair gives two examples. A worker divides by the mean number of examples for a worker,
    # and not by its own, so that the mean over the workers is the loss of the whole batch.
    per_example = world / (2 * options.batch_size)
    halved = options.bfloat16 and not options.plain and device == "cpu" and _cpu_has_bfloat16()
    recent, since = [], time.perf_counter()
    for step in range(len(losses), options.steps):
        inputs, targets = (torch.from_numpy(part).to(device) for part in next(stream))
        with torch.autocast("cpu", torch.bfloat16, enabled=halved):
            outputs = model(inputs)
        loss = mse_loss(outputs.float(), targets, reduction="sum") * per_example
        optimiser.descend(loss, step)
        recent.append(loss.detach())

        done = step + 1
        if done in saves or done % _REPORT_STEPS == 0:
            latest = _mean_over_workers(torch.stack(recent), world, done)
            losses += latest.tolist()
            rate = len(recent) * options.batch_size / (time.perf_counter() - since)
            values = {"loss": float(latest.mean()), "samples_per_second": rate}
            progress(Update("train", done, options.steps, values, even=True))
            if checkpoint is not None and done in saves:
                checkpoint(network.to_weights() | optimiser.save() | {"losses": np.array(losses)})
            recent, since = [], time.perf_counter()
    kind = {"kind": np.array([KINDS.index(options.kind)])}
    return Trained(network.to_weights() | batches.normaliser.to_weights() | kind, np.array(losses))


def _untrained(batches: Batches, options: TrainOptions) -> Network:
    widths = [batches.input_width, *[options.width] * options.depth, batches.normaliser.dim]
    return Network.random(widths, np.random.default_rng([options.seed, 0]))


def _cpu_has_bfloat16() -> bool:
    """Any other CPU would emulate it, slowly. torch has no public way to ask in all releases."""
    return bool(getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)())


def _mean_over_workers(losses: torch.Tensor, world: int, step: int) -> Floats:
    """Every worker sees the same mean, so all of them stop together if it is not finite."""
    if world > 1 and torch.distributed.is_initialized():
        torch.distributed.all_reduce(losses)
        losses /= world
    if not losses.isfinite().all():
        raise TpdateError(
            f"The training loss was NaN or infinite by step {step}. Look for extreme values in the "
            "features and positions, and check that the Lagrangian's paths are finite."
        )
    return to_array(losses)
