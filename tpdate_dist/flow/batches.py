"""The stream of regression examples behind the particle, pair and interaction losses."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from tpdate_dist.flow.field import self_driven
from tpdate_dist.flow.normaliser import Normaliser
from tpdate_dist.flow.options import TrainOptions
from tpdate_dist.flow.sampling import Draw, Interval, PairSampler
from tpdate_dist.interface.errors import InputError
from tpdate_dist.lagrangians.protocol import Lagrangian
from tpdate_dist.numerics.arrays import Floats

_BLOCK_PAIRS = 4096  # Drawn at once, as NumPy's overhead would dominate one small batch.
_PILOT_PAIRS = 4096  # Give the normaliser's spreads to about 1%.
# Keys of the random streams that one seed gives.
START, _PILOT, _BLOCK = range(3)


class Batches:
    """Each pair gives two examples, one for either cell: that is the symmetric form of each loss.

    Intervals are drawn equally often, whatever their length. Pairs are drawn for a block of steps
    at once, from a stream keyed by (seed, rank, block), so a step's batch has no hidden state.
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
        self._cells = 1 if options.kind == "particle" else 2

        dim, rng = intervals[0].source.shape[1], np.random.default_rng([options.seed, _PILOT])
        pilot = [self._draw(k, _PILOT_PAIRS, rng) for k in range(len(intervals))]
        for values in (np.asarray(values) for draw in pilot for values in draw.pair):
            if values.shape != (_PILOT_PAIRS, dim) or not np.isfinite(values).all():
                raise InputError(
                    f"The travel of {lagrangian!r} must return four finite arrays of the "
                    "endpoints' shape, also where two cells coincide."
                )
        if options.paper:
            self.normaliser = Normaliser.identity(self._knots, dim)
        else:
            self.normaliser = Normaliser.fit(self._knots, pilot, options.blocks)
        self.input_width = self.normaliser.input_width(self._cells)

    def stream(self, first: int, rank: int = 0, world: int = 1) -> Iterator[tuple[Floats, Floats]]:
        """Inputs and targets of the steps from `first` on: two rows for each pair."""
        pairs = len(range(rank, self._options.batch_size, world))
        steps = max(1, _BLOCK_PAIRS // pairs)
        block, skip = divmod(first, steps)
        while True:
            rng = np.random.default_rng([self._options.seed, _BLOCK, rank, block])
            inputs, targets = (
                part.reshape(steps, 2 * pairs, -1) for part in self._examples(steps * pairs, rng)
            )
            yield from zip(inputs[skip:], targets[skip:], strict=True)
            block, skip = block + 1, 0

    def _examples(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        inputs = np.empty((count, 2, self.input_width), np.float32)
        targets = np.empty((count, 2, self.normaliser.dim), np.float32)
        intervals = len(self._samplers)
        for place, k in enumerate(rng.permutation(intervals).tolist()[:count]):
            rows = slice(place, count, intervals)
            u, (x, y, dx, dy) = self._draw(k, len(inputs[rows]), rng)
            for side, (cells, velocity) in enumerate([((x, y), dx), ((y, x), dy)]):
                inputs[rows, side] = self.normaliser.inputs(k, u, *cells[: self._cells])
                targets[rows, side] = self.normaliser.targets(k, velocity)
        return inputs, targets

    def _draw(self, k: int, count: int, rng: np.random.Generator) -> Draw:
        """Pairs from interval k, with only the velocity that the network is to learn."""
        u, pair = self._samplers[k].draw(count, rng)
        if self._base is not None:
            t0, t1 = self._knots[k : k + 2].tolist()
            time = np.minimum(t0 + u * (t1 - t0), np.nextafter(t1, t0))
            bx, by = ((t1 - t0) * self._base(cell, time) for cell in (pair.x, pair.y))
            pair = pair._replace(dx=pair.dx - bx, dy=pair.dy - by)
        return Draw(u, pair)
