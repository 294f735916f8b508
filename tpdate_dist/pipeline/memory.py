"""How a fit will be shared out, and how much memory it will need, worked out before it starts."""

from dataclasses import dataclass
from itertools import pairwise

import psutil

from tpdate_dist.alignment.series import in_sequence
from tpdate_dist.data.chunk_units import batches, chunk_memory
from tpdate_dist.execution import planner
from tpdate_dist.execution.engine import (
    CPU_COUNT,
    DEFAULT_WORKERS,
    choose_engine,
    cluster_address,
)
from tpdate_dist.inputs.open import Inputs
from tpdate_dist.interface.errors import InputError, Option, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.numerics import machine
from tpdate_dist.pipeline.aligning import alignment_memory
from tpdate_dist.pipeline.couple import pair_size
from tpdate_dist.pipeline.train import network_memory, train_options
from tpdate_dist.runs.align import method_of

# What each kind of process holds when it has loaded its libraries, and has no work.
_DRIVER_BYTES = 0.55e9  # With MLflow's recorder.
_RAY_BYTES = 0.35e9  # Ray's own processes together.
_WORKER_BYTES = 0.7e9  # With what it keeps between units.
_ACTOR_BYTES = 0.25e9  # A shard's.
_THREADS_BYTES = 0.2e9  # The further libraries of a driver that computes by itself.
_INPUT_BYTES_A_CELL = 200  # The driver holds every cell's name, position and row of obs.


@dataclass(frozen=True)
class Planned:
    """A stage has `units`, which are up to `width` CPUs wide and need `memory` bytes each."""

    stage: str
    units: int
    width: int
    at_once: int
    memory: float


@dataclass(frozen=True)
class Forecast:
    """The `stages` on so many `cpus`, and the peak bytes of the `driver` alone."""

    cpus: int
    ray: bool
    stages: list[Planned]
    driver: float

    @property
    def worker(self) -> float:
        """The most bytes for each CPU of a node."""
        return _WORKER_BYTES + max(own.memory / own.width for own in self.stages)

    @property
    def one_node(self) -> float:
        """The peak bytes if the driver and all the CPUs are on one machine."""
        busy = max(own.at_once * own.width for own in self.stages)
        processes = _RAY_BYTES + busy * _WORKER_BYTES if self.ray else _THREADS_BYTES
        return self.driver + processes + max(own.at_once * own.memory for own in self.stages)


def forecast(inputs: Inputs, settings: Settings, room: planner.Room) -> Forecast:
    """What the planner would choose in this `room`."""
    fitted = [piece for piece in inputs.joined if not piece.held_out]
    extra = sum(values.shape[1] for values in inputs.slices[0].modalities.values())
    columns = inputs.n_features + inputs.n_spatial + extra

    def planned(stage: str, units: int, width: int, memory: float) -> Planned:
        at_once = room.holds(min(units, room.cpus // width), memory)
        return Planned(stage, units, width, at_once, memory)

    genes = inputs.recipe.genes
    chunks = [chunk for s in inputs.slices for chunk in s.chunks(genes, settings.chunk_cells)]
    stages = [planned("prepare", len(batches(len(chunks), room.cpus)), 1, chunk_memory(chunks))]
    sequence = in_sequence(method_of(settings))
    memory = alignment_memory(max(piece.cells for piece in fitted), columns, sequence)
    stages.append(planned("align", 1 if sequence else len(fitted) - 1, 1, memory))

    pairs = [pair_size(settings, a.cells + b.cells, columns) for a, b in pairwise(fitted)]
    sized = list(zip(pairs, planner.shards(pairs, room), strict=True))
    width = max(shards for _, shards in sized)
    memory = max(pair.memory(shards, room) for pair, shards in sized)
    actors = width * _ACTOR_BYTES if room.on_actors(width) else 0
    stages.append(planned("couple", len(pairs), width, memory + actors))

    options, cells = train_options(settings), [pair.cells for pair in pairs]
    networks = 1 if options.plain else len(pairs)
    training = planner.training(
        networks,
        options,
        room,
        scalable=settings.scalable,
        coupling_cpus=sum(shards for _, shards in sized),
        coupling_seconds=min(pair.seconds(shards, room) for pair, shards in sized),
    )
    memory = network_memory(sum(cells) if options.plain else max(cells), columns)
    copies = training.width if room.ray else 1
    stages.append(planned("train", networks, training.width, copies * memory))
    driver = _DRIVER_BYTES + _INPUT_BYTES_A_CELL * sum(piece.cells for piece in inputs.joined)
    return Forecast(room.cpus, room.ray, stages, driver)


def memory_here(inputs: Inputs, settings: Settings) -> float:
    """The peak bytes on this machine, which for a cluster are only the driver's."""
    largest = max(piece.cells for piece in inputs.joined if not piece.held_out)
    cpus = min(settings.workers or DEFAULT_WORKERS, CPU_COUNT)
    ray = choose_engine(settings, largest) == "ray"
    # Units wait for memory, so those that would not fit beside one another do not count.
    idle = forecast(inputs, settings, planner.Room(cpus, 0, ray))
    if cluster_address(settings):
        return idle.driver
    beside = machine.total_memory() - idle.one_node + max(own.memory for own in idle.stages)
    return forecast(inputs, settings, planner.Room(cpus, beside, ray)).one_node


def check_memory(inputs: Inputs, settings: Settings) -> None:
    """Refuse a fit that this machine cannot hold, and warn of one that it cannot hold now."""
    need, total = memory_here(inputs, settings), machine.total_memory()
    remedy = (
        f"Use fewer features than {inputs.n_features:,} ({Option('n_pcs')}, or drop "
        f"{Option('features')}), lower {Option('workers')} or {Option('neighbours')}, or give the "
        f"{Option('address')} of a cluster."
    )
    if need > total:
        raise InputError(
            f"This fit needs about {need / 1e9:.1f} GB of memory, but the machine has "
            f"{total / 1e9:.1f} GB. {remedy}"
        )
    free = machine.free_memory() + psutil.Process().memory_info().rss
    if need > free:
        warn(
            f"This fit needs about {need / 1e9:.1f} GB of memory, and only {free / 1e9:.1f} GB "
            f"is free. Close other programs. Or: {remedy}"
        )
