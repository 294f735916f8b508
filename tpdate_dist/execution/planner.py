"""How wide each unit runs, from its size and from the CPUs and the memory that are free.

Pairs go side by side first, as they exchange nothing. Spare CPUs then become shards of a pair, and
what is still spare becomes workers of a network. A unit is widened only where the estimate of its
time falls, so more CPUs never give a slower plan.

The seconds are those of one core of the machine in docs/performance.md. Only their ratios matter.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from tpdate_dist.flow.options import SHARED_STEPS, TrainOptions

# A pair has a part that no shard shortens: loading the solver, and its coarse levels. The rest
# takes so long at 90,000 cells a slice, and grows with this power of the cells.
_COARSE_SECONDS, _PAIR_SECONDS, _PAIR_CELLS, _PAIR_POWER = 2.5, 6.0, 90_000, 1.15
_PAPER_EFFORT = 10  # The paper's solver takes about so many times as long.
# What a further shard adds in all-reduces, as a thread and as an actor. Actors also have to start,
# which the coarse levels mostly hide.
_THREAD_SHARD_SECONDS, _ACTOR_SHARD_SECONDS, _ACTORS_START_SECONDS = 0.15, 0.31, 0.5
_THREADS_BEFORE_ACTORS = 2
_EDGE_BYTES = 70  # An edge, with its entries in the Gibbs kernel and in the plan.

# A training step has a fixed part and one for each pair, and workers exchange their gradients.
_STEP_SECONDS, _SAMPLE_SECONDS, _EXCHANGE_SECONDS = 0.5e-3, 11e-6, 0.8e-3
TRAIN_START_SECONDS = 5.0  # Ray Train's controller and workers
# A thread needs so many of a batch's pairs, or the threads mostly wait for one another.
_PAIRS_A_THREAD = 2048
# The work that an interval's sections have in common takes as long as so many sections.
_SHARED_SECTIONS = 4
# The threads of one section or one score on Ray. More would idle through its serial parts.
_MOST_THREADS = 4


@dataclass(frozen=True)
class Room:
    """What a job may use now. On `ray`, a unit has at most `node_cpus` threads."""

    cpus: int
    memory: float = math.inf
    ray: bool = False
    node_cpus: int | None = None
    gpus: int = 0

    def on_actors(self, shards: int) -> bool:
        """Two shards on one node are threads of one worker, which saves starting three more."""
        return self.ray and shards > min(_THREADS_BEFORE_ACTORS, self.node_cpus or shards)

    def holds(self, units: int, memory: float) -> int:
        """How many of so many units, which need `memory` bytes each, fit into memory together."""
        return max(int(min(units, self.memory / max(memory, 1))), 1)

    def threads(self, units: int, most: int) -> int:
        """The threads that each of so many units gets if they run side by side, up to `most`."""
        return max(min(self.cpus // max(units, 1), self.node_cpus or self.cpus, most), 1)


@dataclass(frozen=True)
class Pair:
    """The `cells` of both slices, whose states have `columns`. Each seeks `neighbours` edges."""

    cells: int
    columns: int
    neighbours: int
    paper: bool = False

    def seconds(self, shards: int, room: Room) -> float:
        work = _PAIR_SECONDS * (self.cells / 2 / _PAIR_CELLS) ** _PAIR_POWER
        own = _COARSE_SECONDS + work * (_PAPER_EFFORT if self.paper else 1) / shards
        if room.on_actors(shards):
            return own + _ACTOR_SHARD_SECONDS * (shards - 1) + _ACTORS_START_SECONDS
        return own + _THREAD_SHARD_SECONDS * (shards - 1)

    def memory(self, shards: int, room: Room) -> float:
        """The bytes of all its shards. Each holds the later slice's vectors and its own edges."""
        states = 4 * self.columns * self.cells
        edges = min(0.75 * self.neighbours * self.cells, self.cells**2 / 4) * _EDGE_BYTES
        shard = 1.5 * states + 8 * self.neighbours * self.cells
        # An actor and its searches are processes, each with a copy of the slices.
        copies = 2 * shards if room.on_actors(shards) else 0
        return edges + (3 + copies) * states + shards * shard


def shards(pairs: Sequence[Pair], room: Room) -> list[int]:
    """The number of shards of each pair. The slowest gets more while that ends the stage sooner."""
    tried = [[1] * len(pairs)]
    if not pairs:
        return []
    # Where memory holds only some of the pairs at once, those can have all the CPUs.
    waves = math.ceil(len(pairs) / room.holds(len(pairs), max(p.memory(1, room) for p in pairs)))

    def memory(widths: list[int]) -> list[float]:
        return [pair.memory(n, room) for pair, n in zip(pairs, widths, strict=True)]

    def seconds(widths: list[int]) -> list[float]:
        return [pair.seconds(n, room) for pair, n in zip(pairs, widths, strict=True)]

    def duration(widths: list[int]) -> float:
        """Wider pairs take more memory, so fewer of them may fit side by side."""
        at_once = room.holds(room.cpus // max(widths), max(memory(widths)))
        return max(seconds(widths)) * (1 if waves == 1 else math.ceil(len(pairs) / at_once))

    while True:
        widths, times = list(tried[-1]), seconds(tried[-1])
        end = max(times)
        for k in (k for k, own in enumerate(times) if own == end):
            wider = range(widths[k] + 1, room.cpus + 1)
            widths[k] = next((n for n in wider if pairs[k].seconds(n, room) < end), 0)
        fits = sum(widths) <= waves * room.cpus and sum(memory(widths)) <= waves * room.memory
        if not (all(widths) and fits):
            return min(tried, key=duration)
        tried.append(widths)


@dataclass(frozen=True)
class Training:
    """Each network has `width` CPUs: threads, or on Ray data-parallel workers, with these options.

    `early` workers start while the network's pair is still being coupled.
    """

    width: int
    options: TrainOptions
    early: bool = False


def training(
    networks: int,
    options: TrainOptions,
    room: Room,
    *,
    scalable: bool = False,
    coupling_cpus: int = 0,
    coupling_seconds: float = 0,
) -> Training:
    """The quickest way to train so many `networks`, counting the time for workers to start.

    With `scalable`, each worker draws a whole batch, and together they need fewer steps. Workers
    can start while the pairs are coupled, which takes `coupling_cpus` for `coupling_seconds`.
    """
    if not room.ray:
        return Training(room.threads(networks, options.batch_size // _PAIRS_A_THREAD), options)
    devices = min(room.gpus or room.cpus, room.cpus)
    plans = [(training_seconds(options, 1), Training(1, options))]
    for width in SHARED_STEPS if scalable else range(2, options.batch_size + 1):
        if width * networks > devices:
            break
        own = options.shared_by(width) if scalable else options
        early = coupling_cpus > 0 and width * networks + coupling_cpus <= room.cpus
        start = max(TRAIN_START_SECONDS - early * coupling_seconds, 0)
        plans.append((start + training_seconds(own, width), Training(width, own, early)))
    return min(plans, key=lambda plan: plan[0])[1]


def training_seconds(options: TrainOptions, workers: int) -> float:
    exchange = _EXCHANGE_SECONDS * math.sqrt(workers - 1)
    return options.steps * (
        _STEP_SECONDS + _SAMPLE_SECONDS * options.batch_size / workers + exchange
    )


def trial_width(trials: int, largest: Pair, pairs: int, room: Room) -> int:
    """The threads of each of a sweep's trials, which go side by side first.

    A trial has use for a thread for each of its `pairs`, and for the shards of the `largest`.
    """
    at_once = room.holds(min(trials, room.cpus), largest.memory(1, room))
    return room.threads(at_once, pairs * shards([largest], Room(room.cpus))[0])


def blocks(sections: Sequence[int], cpus: int) -> list[int]:
    """Into how many units to cut each interval's `sections`.

    Each unit repeats the work that its interval's sections have in common. So of the cuts that
    would end soonest, this takes the one with the fewest units.
    """

    def cut(size: int) -> list[int]:
        return [math.ceil(count / size) for count in sections]

    def duration(size: int) -> int:
        return math.ceil(sum(cut(size)) / cpus) * (_SHARED_SECTIONS + size)

    return cut(min(range(max(sections), 0, -1), key=duration))


def threads(units: int, room: Room) -> int:
    """The threads of each of so many units that predict or score."""
    return room.threads(units, _MOST_THREADS if room.ray else room.cpus)
