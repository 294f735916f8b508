"""matplotlib figures of cells, with equal axes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from tpdate_dist.figures.canvas import (
    BESIDE,
    INK,
    PLAIN,
    SOFT,
    Canvas,
    Where,
    add_legend,
    calm,
    grid,
    short,
)
from tpdate_dist.figures.colours import EARLIER, LATER, OTHER, Legend, Ramp
from tpdate_dist.figures.framing import outside, windows
from tpdate_dist.figures.views import Placement
from tpdate_dist.numerics.arrays import Floats

# In inches: a panel's longer side, alone or among others, and the room for titles and for a key.
_ALONE, _AMONG, _TITLES, _KEY = 4.0, 2.6, 0.7, 1.8
_LEGEND_ROWS_AN_INCH = 5
_MOST_SHAPES = 2000  # More cells become an image within a PDF or SVG.
_BEHIND = "#d9d9d9"
# A film's dots are larger by this factor. Its window is found from every so many cells.
_FILM_DPI, _FILM_DOTS, _FILM_TICKS, _FILM_STRIDE = 150, 1.3, 8, 3

Paint = Legend | Ramp


@dataclass(frozen=True, eq=False)
class Panel:
    """Cells at `positions` (n, 2), with their codes or values under each paint's key."""

    title: str
    positions: Floats
    columns: Mapping[str, Any]
    predicted: bool = False
    behind: Floats | None = None


def slices_figure(
    panels: Sequence[Panel], paints: Sequence[Paint], columns: int, where: Where = None
) -> Figure:
    """All the panels in each paint, at one scale. Predictions have a dashed frame."""
    frames, count = windows([panel.positions for panel in panels]), len(panels)
    across = min(columns, count)
    # Each paint starts a row, unless it has one panel only.
    slots = count if where is not None else across * ceil(count / across)
    width, height = _inches(frames[0], count * len(paints))
    if count == 1:
        figure, axes = grid(where, len(paints), min(columns, 3), (width + _KEY, height))
    else:
        figure, axes = grid(where, slots * len(paints), across, (width, height), _KEY)
    for k, paint in enumerate(paints):
        block = axes[k * slots : (k + 1) * slots]
        for ax, panel, frame in zip(block, panels, frames, strict=False):
            size = _dot_size(max(len(each.positions) for each in panels), height)
            if panel.behind is not None:
                _scatter(ax, panel.behind, _BEHIND, size)
            _scatter(ax, panel.positions, paint.paint(panel.columns[paint.key]), size)
            _frame(ax, frame, panel.positions, panel.title)
            ax.spines[:].set_color(SOFT if panel.predicted else INK)
            ax.spines[:].set_linestyle((0, (3, 3)) if panel.predicted else "solid")
        for spare in block[count:]:
            spare.remove()
        if where is None and (frames == frames[0]).all():
            for ax in (ax for n, ax in enumerate(block[:count]) if n % across):
                ax.tick_params(labelleft=False)
        _explain(paint, figure, block[:across], whole=where is None and len(paints) == 1)
    return figure


def film(
    frames: Sequence[Panel], paint: Paint, times: Floats, measured: Mapping[float, str]
) -> Iterator[Image.Image]:
    """A picture of each frame, in one window and one key, above a bar of the `times`.

    A frame's column "presence" has each cell's share of a full dot. The `measured` times, which
    have labels, are marked on the bar.
    """
    (window,) = windows([np.concatenate([frame.positions[::_FILM_STRIDE] for frame in frames])])
    width, height = _inches(window, 1)
    figure = Canvas((width + _KEY, height + _TITLES), _FILM_DPI, layout="constrained")
    ax, bar = figure.subplots(2, height_ratios=[30, 1])
    ax.set(xlim=window[:, 0], ylim=window[:, 1], aspect="equal")
    ax.set_axis_off()
    dots = ax.scatter([], [], linewidths=0, animated=True)
    title = ax.set_title(frames[0].title, fontsize=13, color=INK, animated=True, **PLAIN)
    bar.plot(list(measured), np.zeros(len(measured)), "|-", color=SOFT, markersize=9)
    (now,) = bar.plot([], [], "o", color=INK, animated=True, clip_on=False)
    named = list(measured)[:: ceil(len(measured) / _FILM_TICKS)]
    bar.set_xticks(named, [measured[time] for time in named], **PLAIN)
    bar.set(yticks=[], frame_on=False)
    bar.tick_params(length=0, labelcolor=SOFT)
    _explain(paint, figure, [ax], whole=True)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    size = _FILM_DOTS * _dot_size(max(f.columns["presence"].sum() for f in frames), height)
    for frame, time in zip(frames, times, strict=True):
        colours, sizes = paint.paint(frame.columns[paint.key]), size * frame.columns["presence"]
        dots.set(offsets=frame.positions, facecolor=colours, sizes=sizes)
        title.set_text(frame.title)
        now.set_data([time], [0])
        canvas.restore_region(background)
        for artist in (dots, title, now):
            figure.draw_artist(artist)
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def paths_figure(start: Panel, paths: Floats, paints: Sequence[Paint], where: Where) -> Figure:
    """A line for each cell of `start` through `paths` (times, n, 2), which ends in a dot."""
    (frame,), lines = windows([paths.reshape(-1, 2)]), list(paths.swapaxes(0, 1))
    width, height = _inches(frame, 1)
    figure, axes = grid(where, len(paints), 2, (width + _KEY, height))
    for ax, paint in zip(axes, paints, strict=True):
        colours = paint.paint(start.columns[paint.key])
        ax.add_collection(LineCollection(lines, colors=colours, linewidths=0.7, alpha=0.55))
        _scatter(ax, paths[-1], colours, 12)
        _frame(ax, frame, paths[-1], start.title)
        _explain(paint, figure, [ax], whole=where is None and len(paints) == 1)
    return figure


def alignment_figure(placements: Sequence[Placement], plane: list[int], where: Where) -> Figure:
    """A column for each pair of neighbours: as given above, and aligned below."""
    pairs = len(placements) - 1
    size = _inches(windows([placements[0].after[:, plane]])[0], 2)
    figure, axes = grid(where, 2 * pairs, pairs, size, _KEY / 2)
    for k, ax in enumerate(axes):
        pair, given = placements[k % pairs :][:2], k < pairs
        cells = [(each.before if given else each.after)[:, plane] for each in pair]
        for points, colour in zip(cells, (EARLIER, LATER), strict=True):
            _scatter(ax, points, colour, _dot_size(len(points), size[1]) / 2, alpha=0.6)
        title = f"{pair[0].label} and {pair[1].label}\nas given" if given else "aligned"
        both = np.concatenate(cells)
        _frame(ax, windows([both])[0], both, title)
    legend = Legend("", ("earlier", "later"), (EARLIER, LATER), 2)
    _explain(legend, figure, axes[:pairs], whole=where is None)
    return figure


def _explain(paint: Paint, figure: Figure, row: Sequence[Axes], *, whole: bool) -> None:
    """A key beside the `whole` figure, or else beside one `row` of panels."""
    if isinstance(paint, Ramp):
        # The pointed ends say that values beyond the ramp have its end colours.
        place_of_bar = row[-1].inset_axes((1.05, 0.1, 0.05, 0.8))
        bar = figure.colorbar(paint.scale, cax=place_of_bar, extend="both")
        bar.set_label(short(paint.key), fontsize=9, **PLAIN)
        calm(bar.ax, framed=True)
        return
    names = list(paint.names[: len(paint.colours)])
    if others := paint.total - len(names):
        names.append(f"{others:,} more")
    inches = (figure if whole else row[-1]).bbox.height / figure.dpi
    columns = ceil(len(names) / max(int(_LEGEND_ROWS_AN_INCH * inches), 1)) or 1
    parent, place = (figure, {"loc": "outside right center"}) if whole else (row[-1], BESIDE)
    add_legend(parent, names, [*paint.colours, OTHER], paint.key, ncols=columns, **place)


def _inches(window: Floats, panels: int) -> tuple[float, float]:
    """The room for a panel that has the window's shape, if that is not too thin for its title."""
    sides = np.ptp(window, axis=0)
    width, height = np.maximum(sides / sides.max(), 0.5) * (_ALONE if panels == 1 else _AMONG)
    return width + _TITLES / 2, height + _TITLES


def _frame(ax: Axes, window: Floats, cells: Floats, title: str) -> None:
    ax.set(xlim=window[:, 0], ylim=window[:, 1], aspect="equal")
    ax.set_title(title, fontsize=10, color=INK, **PLAIN)
    ax.xaxis.set_major_locator(_RoomyTicks())
    ax.yaxis.set_major_locator(_RoomyTicks())
    calm(ax, framed=True)
    if strays := outside(cells, window):
        corner: dict[str, Any] = {"transform": ax.transAxes, "ha": "right", "va": "bottom"}
        ax.text(0.99, 0.005, f"{strays:,} outside", size=6, color=SOFT, **corner)


class _RoomyTicks(MaxNLocator):
    """matplotlib leaves room for about three digits, and coordinates often have six."""

    def __call__(self) -> Sequence[float]:
        axis: Any = self.axis
        bins = int(np.clip(axis.get_tick_space() * 0.6, 1, 5))
        self.set_params(nbins=bins, steps=[1, 2, 5, 10], min_n_ticks=min(bins, 2))
        return super().__call__()


def _scatter(ax: Axes, points: Floats, colours: Any, size: float, alpha: float = 1) -> None:
    x, y = points.T
    ax.scatter(x, y, size, colours, alpha=alpha, linewidths=0, rasterized=len(x) > _MOST_SHAPES)


def _dot_size(cells: int, inches: float) -> float:
    return float(np.clip(1200 * inches**2 / cells, 0.5, 16))
