"""A Sankey diagram: a column of types for each slice, and ribbons from each to the next."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib.figure import Figure

from tpdate_dist.figures.canvas import INK, PLAIN, Where, add_legend, grid, short
from tpdate_dist.numerics.arrays import Bools, Floats, Ints

LEAST_RIBBON = 0.002  # of a slice. Thinner ones only hide the rest.
_LEAST_NAMED = 0.025  # of a slice. A lower bar has no room for its name.
_MOST_NAMED_COLUMNS = 5  # With more, only the first and the last have names.
_GAPS, _BAR = 0.15, 0.035  # All gaps of a column, of its bars' height; half a bar's width.


@dataclass(frozen=True, eq=False)
class Flows:
    """The `shares` (slices, types) of the types of column `key`, in the slices labelled `times`.

    `masses` (slices − 1, types, types) has the share of a slice that is of one type (a column) and
    descends from another (a row) in the slice before. `continued` (slices − 1, types) is the part
    of `shares` that has any descendants in the next slice.
    """

    key: str
    times: list[str]
    names: list[str]
    colours: list[str]
    shares: Floats
    masses: Floats
    continued: Floats

    @cached_property
    def order(self) -> Ints:
        """The types from top to bottom, alike in all slices, so that few ribbons cross.

        Each type in turn moves to its best place, until none can do better.
        """
        order, before = np.arange(len(self.names)), np.inf
        while (crossings := self._crossings(order)) < before:
            before = crossings
            for moved in order:
                rest = order[order != moved]
                tried = [np.insert(rest, place, moved) for place in range(len(order))]
                order = min([order, *tried], key=self._crossings)
        return order

    def _crossings(self, order: Ints) -> float:
        """The product of the widths of two ribbons, summed over all that cross."""
        masses = self.masses[:, order][:, :, order]
        above_and_right = masses.cumsum(axis=1)[:, :, ::-1].cumsum(axis=2)[:, :, ::-1]
        return float(np.sum(masses[:, 1:, :-1] * above_and_right[:, :-1, 1:]))

    @cached_property
    def tops(self) -> Floats:
        """Each bar's upper end (slices, types), from 0 at the top. All columns have one middle."""
        present = self.shares[:, self.order] > 0
        gap = _GAPS / max(present.sum(axis=1).max() - 1, 1)
        steps = self.shares[:, self.order] + gap * present
        tops = steps.cumsum(axis=1) - steps
        tops += (1 + _GAPS + gap - steps.sum(axis=1, keepdims=True)) / 2
        return tops[:, np.argsort(self.order)]

    @property
    def depths(self) -> Floats:
        """Each bar's middle, between 0 at the top and 1."""
        return (self.tops + self.shares / 2) / (1 + _GAPS)

    @property
    def named(self) -> Bools:
        """Which bars have room for their names."""
        named = self.shares >= _LEAST_NAMED
        named[1:-1] &= len(named) <= _MOST_NAMED_COLUMNS
        return named


def sankey_figure(flows: Flows, time_key: str, where: Where) -> Figure:
    """A ribbon has its source's colour. It widens where its cells grow more than others."""
    slices, order = len(flows.times), flows.order
    figure, (ax,) = grid(where, 1, 1, (min(3.5 + 1.6 * slices, 12), 4.8))
    along = np.linspace(0, 1, 30)
    bend, bar = along**2 * (3 - 2 * along), _BAR * max(slices / 4, 0.5)
    for k, masses in enumerate(flows.masses):
        masses = masses[order][:, order]
        sent = masses.sum(axis=1, keepdims=True)
        leaving = masses / np.where(sent, sent, 1) * flows.continued[k, order, None]
        left = flows.tops[k, order, None] + leaving.cumsum(axis=1)
        right = flows.tops[k + 1, order] + masses.cumsum(axis=0)
        x = k + bar + (1 - 2 * bar) * along
        for a, b in np.argwhere(np.maximum(masses, leaving) >= LEAST_RIBBON):
            low = left[a, b] + bend * (right[a, b] - left[a, b])
            high = low - leaving[a, b] - bend * (masses[a, b] - leaving[a, b])
            ax.fill_between(x, low, high, color=flows.colours[order[a]], alpha=0.4, linewidth=0)
    for k, (shares, tops) in enumerate(zip(flows.shares, flows.tops, strict=True)):
        ax.bar(np.full(len(shares), k), shares, 2 * bar, tops, color=flows.colours, linewidth=0)
        side, align = (1, "left") if k else (-1, "right")
        for j in np.flatnonzero(flows.named[k]):
            place = k + 1.6 * side * bar, tops[j] + shares[j] / 2
            ax.text(*place, short(flows.names[j]), ha=align, va="center", color=INK, **PLAIN)
    if rest := [j for j in order if flows.shares[:, j].any() and not flows.named[:, j].any()]:
        names, colours = ([own[j] for j in rest] for own in (flows.names, flows.colours))
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.12), "ncols": 5}
        add_legend(ax, names, colours, "", **below)
    ax.set_xticks(range(slices), flows.times, **PLAIN)
    ax.set_xlabel(time_key, **PLAIN)
    ax.set(xlim=(-bar, slices - 1 + bar), ylim=(1 + _GAPS, 0), yticks=[], frame_on=False)
    ax.tick_params(length=0, pad=6)
    return figure
