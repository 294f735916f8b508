"""The examples on which a network is trained: travelling pairs, drawn from the plans."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from tpdate_dist.flow.field import self_driven
from tpdate_dist.flow.normaliser import Normaliser
from tpdate_dist.flow.options import TrainOptions
from tpdate_dist.interface.errors import InputError
from tpdate_dist.lagrangians.protocol import Lagrangian, TravellingPair
from tpdate_dist.numerics.arrays import Floats

# Pairs are drawn for several steps at once, as NumPy's overhead would dominate one small batch.
_PAIRS_AT_ONCE = 4096
# The normaliser is fitted to this many pairs of each interval, which gives its spreads to about 1%.
_PILOT_PAIRS = 4096
# With the seed, these name two random streams. Stream 0 gives the network's first weights.
_PILOT_STREAM, _BATCH_STREAM = 1, 2


@dataclass(frozen=True)
class Interval:
    """The states `source` (m, D) at `t0` and `target` (n, D) at `t1`, and their `plan` γ (m, n).

    The plan is a sparse matrix.
    """

    t0: float
    t1: float
    source: Floats
    target: Floats
    plan: Any

    def __post_init__(self) -> None:
        name = f"The interval from {self.t0} to {self.t1}"
        if not self.t0 < self.t1:
            raise InputError(f"{name} does not run forwards. Put the slices in time order.")
        cells = (len(self.source), len(self.target))
        if self.plan.shape != cells:
            raise InputError(f"{name} has {cells} cells but a plan of shape {self.plan.shape}.")
        if not (self.plan.sum() > 0 and self.plan.data.min() >= 0):
            raise InputError(f"{name} has a plan that is empty, negative or NaN. Couple it again.")


class PairSampler:
    """Draws from the distribution over which the paper's losses take their mean."""

    def __init__(self, interval: Interval, lagrangian: Lagrangian) -> None:
        self._plan = interval.plan.tocsr().tocoo()
        self._source = np.ascontiguousarray(interval.source, np.float32)
        self._target = np.ascontiguousarray(interval.target, np.float32)
        self._lagrangian = lagrangian
        self._cumulative = np.cumsum(self._plan.data, dtype=float)
        self._cumulative /= self._cumulative[-1]

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, TravellingPair]:
        """Draw z = (x₀, x₁) and z′ = (y₀, y₁) independently from the plan, and t from U[0, 1).

        Returns
        -------
        The fractions t (count,), and each pair on its path of least action at its t: the states x
        and y and the conditional velocities u¹ = `dx` and u² = `dy`, each (count, D). The
        velocities are per whole interval.
        """
        # Searching for sorted values is faster, so the entries are shuffled afterwards.
        entries = self._cumulative.searchsorted(np.sort(rng.random(2 * count)), side="right")
        rng.shuffle(entries)
        x0, y0 = np.split(self._source.take(self._plan.row[entries], axis=0), 2)
        x1, y1 = np.split(self._target.take(self._plan.col[entries], axis=0), 2)
        fractions = rng.random(count)
        return fractions, TravellingPair(*self._lagrangian.travel(x0, x1, y0, y1, fractions))


class Batches:
    """The network's inputs and targets at each step.

    A pair gives two examples, one for each of its cells. This is the symmetric form of the losses
    in section 5.2 of the paper.

    | Kind of field | Input for x | Target    | Input for y | Target    |
    | particle      | x, t        | u¹        | y, t        | u²        |
    | pair          | x, y, t     | u¹        | y, x, t     | u²        |
    | interaction   | x, y, t     | u¹ − b(x) | y, x, t     | u² − b(y) |

    If there are several intervals, each gives an equal share of the pairs, whatever its length.
    """

    def __init__(
        self, intervals: Sequence[Interval], lagrangian: Lagrangian, options: TrainOptions
    ) -> None:
        if not intervals or any(a.t1 != b.t0 for a, b in pairwise(intervals)):
            raise InputError("Give one or more intervals, each starting where the last one ends.")
        self._options = options
        self._knots = np.array([intervals[0].t0, *(interval.t1 for interval in intervals)], float)
        self._samplers = [PairSampler(interval, lagrangian) for interval in intervals]
        self._base = None if options.base is None else self_driven(options.base)
        self._cells_seen = 1 if options.kind == "particle" else 2

        dim = intervals[0].source.shape[1]
        rng = np.random.default_rng([options.seed, _PILOT_STREAM])
        pilot = [self._draw(k, _PILOT_PAIRS, rng) for k in range(len(intervals))]
        for values in (values for _, pair in pilot for values in pair):
            if np.shape(values) != (_PILOT_PAIRS, dim) or not np.isfinite(values).all():
                raise InputError(
                    f"The travel of {lagrangian!r} must return four finite arrays of the "
                    "endpoints' shape, also where two cells coincide."
                )
        if options.paper:
            self.normaliser = Normaliser.identity(self._knots, dim)
        else:
            self.normaliser = Normaliser.fit(self._knots, pilot, options.blocks)
        self.input_width = self.normaliser.input_width(self._cells_seen)

    def stream(self, first: int, rank: int = 0, world: int = 1) -> Iterator[tuple[Floats, Floats]]:
        """The share of worker `rank`, out of `world` workers, in each batch from step `first` on.

        A batch depends only on the seed, the rank and the step, so a training can resume exactly.

        Yields
        ------
        The inputs (2 · pairs, input_width) and the targets (2 · pairs, D).
        """
        pairs = len(range(rank, self._options.batch_size, world))
        steps_a_block = max(1, _PAIRS_AT_ONCE // pairs)
        block, skip = divmod(first, steps_a_block)
        while True:
            rng = np.random.default_rng([self._options.seed, _BATCH_STREAM, rank, block])
            examples = self._examples(steps_a_block * pairs, rng)
            inputs, targets = (part.reshape(steps_a_block, 2 * pairs, -1) for part in examples)
            yield from zip(inputs[skip:], targets[skip:], strict=True)
            block, skip = block + 1, 0

    def _examples(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The inputs and targets of `count` pairs. The middle axis is that of the two cells."""
        inputs = np.empty((count, 2, self.input_width), np.float32)
        targets = np.empty((count, 2, self.normaliser.dim), np.float32)
        intervals = len(self._samplers)
        # The intervals take turns from row to row, so that every step's batch has some of each.
        for turn, k in enumerate(rng.permutation(intervals).tolist()[:count]):
            rows = slice(turn, count, intervals)
            fractions, (x, y, dx, dy) = self._draw(k, len(inputs[rows]), rng)
            for side, (cells, velocity) in enumerate([((x, y), dx), ((y, x), dy)]):
                inputs[rows, side] = self.normaliser.inputs(k, fractions, cells[: self._cells_seen])
                targets[rows, side] = self.normaliser.targets(k, velocity)
        return inputs, targets

    def _draw(self, k: int, count: int, rng: np.random.Generator) -> tuple[Floats, TravellingPair]:
        """Pairs from interval k. For an interaction field, b is taken off their velocities."""
        fractions, pair = self._samplers[k].draw(count, rng)
        if self._base is None:
            return fractions, pair
        t0, t1 = self._knots[k : k + 2].tolist()
        # Rounding must not take a time to t1, which belongs to the next interval.
        times = np.minimum(t0 + fractions * (t1 - t0), np.nextafter(t1, t0))
        bx, by = ((t1 - t0) * self._base(cells, times) for cells in (pair.x, pair.y))
        return fractions, pair._replace(dx=pair.dx - bx, dy=pair.dy - by)
