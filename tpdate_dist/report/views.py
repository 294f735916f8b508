"""Samples of a run's measured and predicted cells, for the report and for `tpd.pl`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from tpdate_dist.alignment.rotations import degrees
from tpdate_dist.data.slices import Slice
from tpdate_dist.evaluation.candidates import true_states
from tpdate_dist.fates import lineage
from tpdate_dist.figures.colours import Legend, Palette, Ramp
from tpdate_dist.figures.framing import widest_plane
from tpdate_dist.figures.views import Placement, Transitions, View
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.numerics.threads import in_threads
from tpdate_dist.prediction.moment import locate, measured_index
from tpdate_dist.prediction.tissue import draw
from tpdate_dist.prediction.uncertainty import uncertainty
from tpdate_dist.report.genes import Genes, evenly
from tpdate_dist.report.sample import sample_rows, shown_rows
from tpdate_dist.runs.align import read_maps
from tpdate_dist.runs.run import Run

OTHERS = "(all others)"
UNCERTAINTY = "uncertainty"
_MOST_TYPES = 30
_LEAST_FACTOR = 2.0**-10
# The colours of growth span at least a doubling, so that nearly even growth looks even.
_LEAST_DOUBLINGS = 1.0
_RAMP_INTERVALS, RAMP_CELLS = 6, 1000


def ramp(name: str, values: Floats) -> Ramp:
    """Uncertainty has colours of its own, which the zeros of measured slices do not stretch."""
    if name == UNCERTAINTY:
        return Ramp.of(name, values[values != 0], "plasma_r")
    return Ramp.of(name, values)


def growth_ramp(doublings: Sequence[Floats]) -> Ramp:
    """Grey is no growth."""
    reach = max(float(np.percentile(np.abs(np.concatenate(doublings)), 99)), _LEAST_DOUBLINGS)
    return Ramp("doublings", -reach, reach, "coolwarm")


def _first(view: View, cells: int) -> View:
    rows = slice(cells)
    return replace(
        view, positions=view.positions[rows], codes=view.codes[rows], values=view.values[rows]
    )


class Viewer:
    """Views with the labels of `keys`, the expression of `genes` and, if `uncertain`, that too.

    `known` may be given what `at` has returned elsewhere, under its arguments.
    """

    def __init__(
        self,
        run: Run,
        keys: Sequence[str],
        genes: Sequence[str] | None,
        palette: Palette = None,
        *,
        uncertain: bool = False,
    ) -> None:
        self.run, self.uncertain = run, uncertain
        self.known: dict[tuple[str | float, int], View] = {}
        self.genes = Genes.choose(run.slices, genes)
        self._labels = {p.url: p.labels() for p in (*run.slices.fitted, *run.slices.held_out)}
        self.legends = [
            Legend.of(k, (own[k] for own in self._labels.values()), palette) for k in keys
        ]

    @cached_property
    def ramps(self) -> list[Ramp]:
        """One for each column of a view's values: the genes, and last the uncertainty."""
        if not self.uncertain:
            return self.genes.ramps
        pairs = evenly(range(len(self.run.slices.fitted) - 1), _RAMP_INTERVALS)
        values = [self.at(self.halfway(k), RAMP_CELLS).values[:, -1] for k in pairs]
        return [*self.genes.ramps, ramp(UNCERTAINTY, np.concatenate(values))]

    @property
    def axes(self) -> list[str]:
        """The names of the coordinates that are not constant."""
        constant = self.run.slices.scale.constant
        names = [name for k, name in enumerate("xyz") if not constant or k != constant[0]]
        return names[: self.run.slices.n_spatial]

    @cached_property
    def plane(self) -> list[int]:
        """The two coordinates that flat pictures show: those in which a slice is widest."""
        return widest_plane(self._positions(self.run.states(0)))

    def at(self, time: str | float, most: int) -> View:
        """The cells of `predict`, or a sample of `most` of them. Nearby times share most cells."""
        if (time, most) in self.known:
            return self.known[time, most]
        moment = locate(self.run.slices, time)
        parts, states = zip(*draw(self.run, moment), strict=True)
        fitted, rows = self.run.slices.fitted, shown_rows(self.run, parts, most)
        codes = np.concatenate([self._codes(fitted[p.index])[p.rows] for p in parts])
        kind = "predicted" if moment.measured is None else "measured"
        return self._view(moment.time, kind, len(codes), np.concatenate(states)[rows], codes[rows])

    def several(self, asked: Sequence[tuple[float, int]]) -> dict[tuple[float, int], View]:
        """`at` for each (time, most) within one interval. Each time is drawn only once."""
        most = dict(sorted(asked))  # The largest sample of a time begins with the smaller ones.
        # The first prediction makes what the interval's times share. The rest go side by side.
        times = list(most)
        views = [self.at(time, most[time]) for time in times[:2]]
        views += in_threads(lambda time: self.at(time, most[time]), times[2:])
        return {(time, cells): _first(views[times.index(time)], cells) for time, cells in asked}

    def halfway(self, pair: int) -> float:
        return sum(piece.time for piece in self.run.slices.fitted[pair : pair + 2]) / 2

    def held_out(self, piece: Slice, most: int) -> View:
        """A held-out slice, in the frame in which it is scored."""
        rows = sample_rows(piece, most)
        states = true_states(self.run, locate(self.run.slices, piece.time), piece)[rows]
        return self._view(piece.time, "held out", piece.cells, states, self._codes(piece)[rows])

    def contest(self, piece: Slice, most: int) -> list[View]:
        """A held-out slice, the prediction of it, and the nearest fitted slice."""
        nearest = min(self.run.slices.fitted, key=lambda other: abs(other.time - piece.time))
        return [self.held_out(piece, most), self.at(piece.time, most), self.at(nearest.time, most)]

    def paths(self, index: int, times: Sequence[float], most: int) -> tuple[View, Floats]:
        """A sample of fitted slice `index`, and its positions at the `times`: (times, n, d)."""
        piece = self.run.slices.fitted[index]
        found = lineage.trajectories(self.run, piece.time, sample_rows(piece, most), times)
        return self.at(piece.time, most), self._varying(found)

    def growth(self, pair: int, most: int) -> tuple[View, Floats]:
        """A sample of the pair's earlier slice, and how often each cell doubles until the later."""
        piece = self.run.slices.fitted[pair]
        factors = self.run.growth(pair)[sample_rows(piece, most)]
        return self.at(piece.time, most), np.log2(np.maximum(factors, _LEAST_FACTOR))

    def placement(self, index: int, most: int) -> Placement:
        piece = self.run.slices.fitted[index]
        rows = sample_rows(piece, most)
        before, after = (self._positions(x[rows]) for x in (piece.states(), self.run.states(index)))
        maps = read_maps(self.run.aligned, self.run.slices, index)
        motion = maps[0]
        shift = np.linalg.norm(after.mean(axis=0) - before.mean(axis=0))
        turned = "turned over" if motion.flipped else f"turned by {degrees(motion.turn):.1f}°"
        turned += f", scaled by {motion.scale:.3g}" * (self.run.settings.deform != "none")
        turned += ", warped" * any(own.warps for own in maps)
        turned += f" (the first of {len(maps)} samples)" * (len(maps) > 1)
        moved = np.format_float_positional(shift, 2, fractional=False, trim="-")
        still = np.array_equal(before, after)
        text = "not moved" if still else f"{turned}, and its centre moves by {moved}"
        return Placement(piece.label, text, before, after)

    def transitions(self, start: str | float, end: str | float, key: str | None) -> Transitions:
        """The commonest types at `start`, and those at `end` that receive the largest shares."""
        slices = self.run.slices
        shares = lineage.transitions(self.run, start, end, key)
        first, second = (slices.fitted[measured_index(slices, time)] for time in (start, end))
        labels = self._labels[first.url]
        key = key or next(iter(labels))
        rare = labels[key].value_counts().sort_values(ascending=False).index[_MOST_TYPES:]
        types, shares = len(shares), shares[~shares.index.isin(rare)]
        kept = shares.columns.isin(shares.sum().nlargest(_MOST_TYPES).index)
        shown = shares.loc[:, kept]
        if not kept.all():
            shown = pd.concat([shown, shares.loc[:, ~kept].sum(axis=1).rename(OTHERS)], axis=1)
        return Transitions(key, first.label, second.label, shown, types)

    def label(self, time: float) -> str:
        """A slice's own label, or else the time with enough digits to place it."""
        slices = self.run.slices
        for piece in (*slices.fitted, *slices.held_out):
            if piece.time == time:
                return piece.label
        return f"{round(time, 3 - int(np.floor(np.log10(locate(slices, time).span)))):.12g}"

    def _view(self, time: float, kind: str, total: int, states: Floats, codes: Ints) -> View:
        positions, values = self._positions(states), self.genes.values(states)
        if self.uncertain:
            doubt: Floats = np.zeros(len(states))
            if kind == "predicted":
                doubt = uncertainty(self.run, locate(self.run.slices, time), states)
            values = np.column_stack([values, doubt])
        return View(time, self.label(time), kind, total, positions, codes, values)

    def _codes(self, piece: Slice) -> Ints:
        columns = [legend.codes(self._labels[piece.url][legend.key]) for legend in self.legends]
        return np.array(columns, dtype=int).reshape(len(columns), piece.cells).T

    def _positions(self, states: Floats) -> Floats:
        slices = self.run.slices
        return self._varying(slices.to_user(states[:, slices.modalities["spatial"]]))

    def _varying(self, positions: Floats) -> Floats:
        constant = self.run.slices.scale.constant
        return np.delete(positions, constant[0], axis=-1) if constant else positions
