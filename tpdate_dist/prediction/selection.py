"""Which measured cells stand for the tissue at a moment."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from tpdate_dist.interface.errors import InputError
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.prediction.moment import Moment
from tpdate_dist.runs.run import Run
from tpdate_dist.runs.samples import cell_weights, sample_codes

SOURCES = ("both", "earlier", "later")
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Cells:
    """Some measured cells that take part in a prediction.

    Attributes
    ----------
    index
        The fitted slice that they are from.
    rows, mass
        (n,), their rows in that slice, and the mass that each stands for.
    blended
        Whether they are made into one tissue with the other neighbour's cells.
    alone
        Whether they are from a part of their slice that the other neighbour lacks.
    """

    index: int
    rows: Ints
    mass: Floats
    blended: bool = False
    alone: bool = False

    def take(self, which: Ints) -> "Cells":
        return replace(self, rows=self.rows[which], mass=self.mass[which])


def select(run: Run, moment: Moment, source: str = "both") -> list[Cells]:
    """The cells that stand for the tissue at a moment.

    A fitted time gives its whole slice, and so does a `source` that is one neighbour. Otherwise
    both neighbours are sampled in proportion to their nearness. Under the paper's preset that
    sample is the prediction. By default `tissue.draw` takes from it only how many cells are wanted.
    """
    if source not in SOURCES:
        raise InputError(f"The source is {source!r}. Give one of {', '.join(SOURCES)}.")
    if moment.measured is None and source == "both":
        sample = _by_mass if run.settings.growth else _by_nearness
        chosen = [*sample(run, moment), *_alone(run, moment)]
        blended = run.settings.preset != "paper"
        return [replace(cells, blended=blended) for cells in chosen if len(cells.rows)]
    index = moment.pair + (source == "later") if moment.measured is None else moment.measured
    mass = _mass(run, moment, index)
    return [Cells(index, np.arange(len(mass)), mass)]


def _by_nearness(run: Run, moment: Moment) -> Iterator[Cells]:
    """Cells of both neighbours in proportion to their nearness, none twice.

    Their number lies between the two slices'. A slice too small for its share gives all it has.
    Only a sample too small for its share of a slice repeats cells.
    """
    u = moment.fraction
    earlier, later = (int(mask.sum()) for mask in run.shared(moment.pair))
    total = round((1 - u) * earlier + u * later)
    first = int(np.clip(round((1 - u) * total), total - later, earlier))
    for index, count in enumerate([first, total - first], moment.pair):
        rows = _spread_out(run, index, *part_of(run, moment, index), count)
        yield Cells(index, rows, np.ones(count))


def _by_mass(run: Run, moment: Moment) -> Iterator[Cells]:
    """Rows of equal mass, drawn in proportion to each cell's mass at the moment.

    A row stands for as much mass as a cell of the earlier slice, so their number follows growth.
    """
    parts = [part_of(run, moment, moment.pair + side) for side in (0, 1)]
    mass, unit = parts[0][1].sum(), run.mass(moment.pair) / run.slices.fitted[moment.pair].cells
    total = max(round(mass / unit), 1)
    first = round((1 - moment.fraction) * total)
    for side, count in enumerate([first, total - first]):
        rows = _systematic(run, moment.pair + side, *parts[side], count)
        yield Cells(moment.pair + side, rows, np.full(count, mass / total))


def _alone(run: Run, moment: Moment) -> Iterator[Cells]:
    """Tissue that only one neighbour has thins out with the distance from that neighbour."""
    for index, nearness in enumerate([1 - moment.fraction, moment.fraction], moment.pair):
        rows, mass = part_of(run, moment, index, alone=True)
        if count := round(nearness * len(rows)):
            rows = _spread_out(run, index, rows, mass, count)
            yield Cells(index, rows, np.full(count, mass.mean()), alone=True)


def part_of(run: Run, moment: Moment, index: int, alone: bool = False) -> tuple[Ints, Floats]:
    """A neighbour's rows in the shared tissue, or outside it if `alone`, and the mass of each."""
    rows = np.flatnonzero(run.shared(moment.pair)[index - moment.pair] != alone)
    return rows, _mass(run, moment, index)[rows]


def _systematic(run: Run, index: int, rows: Ints, mass: Floats, count: int) -> Ints:
    """Evenly spaced draws give each of `rows` its expected number, rounded up or down."""
    order = _through_tissue(run, index, rows)
    order = order[np.argsort(sample_codes(run.slices.fitted[index])[rows[order]], kind="stable")]
    cumulative = np.cumsum(mass[order])
    marks = (np.arange(count) + 0.5) / max(count, 1) * cumulative[-1]
    return np.sort(rows[order[np.searchsorted(cumulative, marks)]])


def _spread_out(run: Run, index: int, rows: Ints, mass: Floats, count: int) -> Ints:
    """`count` of a slice's `rows`, spread evenly: a random choice would leave clumps and holes.

    A larger count keeps the rows of a smaller, so nearby times show mostly the same cells.
    """
    if np.ptp(mass) > 0:
        return _systematic(run, index, rows, mass, count)
    order = rows[_through_tissue(run, index, rows)]
    # Steps of the golden ratio spread the lowest priorities evenly along the order, at any count.
    offset = np.random.default_rng([run.settings.seed, index]).random()
    priority = (offset + _GOLDEN * np.arange(len(order))) % 1
    return np.sort(order[np.argsort(priority)[:count]])


def _through_tissue(run: Run, index: int, rows: Ints) -> Ints:
    """An order of a slice's `rows` that keeps neighbouring cells together."""
    return np.argsort(run.kept_in_memory(_ranks_in_tissue, index)[rows])


def _ranks_in_tissue(run: Run, index: int) -> Ints:
    tree = KDTree(run.states(index)[:, run.slices.modalities["spatial"]], leafsize=1)
    return np.argsort(tree.indices)


def _mass(run: Run, moment: Moment, index: int) -> Floats:
    """The mass at the moment of each cell of slice `index`.

    An earlier cell i that grows by G_i over the interval has m_i G_i^u. A later cell j has
    m_j Σ_i P(i | j) G_i^(u − 1).
    """
    piece = run.slices.fitted[index]
    own = cell_weights(piece) * (run.mass(index) / piece.cells)
    if not run.settings.growth or moment.measured is not None:
        return own
    growth = np.maximum(run.growth(moment.pair).astype(float), np.finfo(np.float32).tiny)
    if index == moment.pair:
        return own * growth**moment.fraction
    plan = run.plan(moment.pair)
    shrunk, total = own * (plan.T @ growth ** (moment.fraction - 1)), plan.sum(axis=0)
    return np.divide(shrunk, total, out=own, where=total > 0)
