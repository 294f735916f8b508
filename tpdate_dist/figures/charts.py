"""matplotlib figures of transitions, trends, scores and convergence."""

from collections.abc import Mapping, Sequence
from textwrap import shorten
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from tpdate_dist.figures.canvas import BESIDE, INK, PLAIN, Where, add_legend, calm, grid, short
from tpdate_dist.figures.colours import LATER, OTHER, PALETTE
from tpdate_dist.figures.views import Transitions
from tpdate_dist.numerics.arrays import Floats

Records = Sequence[Mapping[str, Any]]
_MOST_TICKS = 8
_CLEAR = {"facecolor": "white", "linewidth": 0, "pad": 0.5}


def transitions_figure(table: Transitions, time_key: str, where: Where) -> Figure:
    rows, columns = ([short(name) for name in names] for names in table.shares.axes)
    margin = 1 + 0.07 * max(map(len, rows + columns))
    width, height = (0.25 * max(len(names), 8) + margin for names in (columns, rows))
    figure, (ax,) = grid(where, 1, 1, (width, height), 1)
    image = ax.imshow(table.shares.to_numpy(), cmap="Blues", vmin=0, vmax=1)
    slanted: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(columns)), columns, **slanted, **PLAIN)
    ax.set_yticks(range(len(rows)), rows, **PLAIN)
    ax.set_xlabel(f"{table.key} at {time_key} {table.later}", **PLAIN)
    cut = f" ({len(rows)} commonest of {table.types:,})" * (len(rows) < table.types)
    ax.set_ylabel(f"{table.key} at {time_key} {table.earlier}{cut}", **PLAIN)
    bar = figure.colorbar(image, shrink=0.7, format=PercentFormatter(1), label="share of the row")
    for framed in (ax, bar.ax):
        calm(framed, framed=True)
    return figure


def trends_figure(
    table: pd.DataFrame, measured: Mapping[float, str], title: str, unit: str, where: Where
) -> Figure:
    """A line for each column of `table`, whose rows are times. Those `measured` have labels."""
    figure, (ax,) = grid(where, 1, 1, (4.4, 3.2), 1.2)
    dots = table.index.isin(list(measured))
    colours = [PALETTE[k % len(PALETTE)] for k in range(table.shape[1])]
    for (_, values), colour in zip(table.items(), colours, strict=True):
        ax.plot(values, "o-", color=colour, linewidth=2, markevery=dots.tolist())
    if 1 < dots.sum() <= _MOST_TICKS:
        ax.set_xticks(table.index[dots], [measured[time] for time in table.index[dots]], **PLAIN)
    ax.set_xlabel(str(table.index.name), **PLAIN)
    ax.set_ylabel(unit)
    ax.set_title(shorten(title, 70, placeholder="…"), fontsize=10, **PLAIN)
    add_legend(ax, list(table), colours, "", ncols=1 + len(colours) // 15, **BESIDE)
    calm(ax)
    return figure


def scores_figure(records: Records, metrics: Records, title: str, where: Where) -> Figure:
    """A panel for each metric, with a bar for each method. The first method is the model."""
    columns = min(len(metrics), 3)
    figure, axes = grid(where, len(metrics), columns, (2.4, 1.8), 1.8)
    methods = [record["method"] for record in records]
    colours = [PALETTE[0], *[OTHER] * (len(methods) - 1)]
    for k, (ax, metric) in enumerate(zip(axes, metrics, strict=True)):
        values, low, high, truth = (
            np.array([record.get(column.format(metric["name"])) for record in records], dtype=float)
            for column in ("{}", "{}_low", "{}_high", "true_{}")
        )
        reach = None if np.isnan(high).all() else np.nan_to_num([values - low, high - values])
        whiskers: dict[str, Any] = {"xerr": reach, "error_kw": {"elinewidth": 1, "ecolor": INK}}
        bars = ax.barh(methods, np.nan_to_num(values), 0.6, color=colours, **whiskers)
        form = ".0%" if metric["share"] else ".3g"
        texts = ["–" if np.isnan(value) else format(value, form) for value in values]
        ax.bar_label(bars, texts, fontsize=8, padding=4, bbox=_CLEAR)
        if metric["best"].startswith("near"):
            ax.axvline(np.nan_to_num(truth[0], nan=1), color=INK, linestyle="--", linewidth=0.8)
        ax.set_title(f"{metric['title']}\n{metric['best']} is better", fontsize=9, **PLAIN)
        ax.margins(x=0.35)
        ax.set_xticks([])
        calm(ax)
        ax.spines["bottom"].set_visible(False)
        ax.invert_yaxis()
        ax.tick_params(labelleft=where is not None or k % columns == 0)
    if where is None:
        figure.suptitle(title, fontsize=10, **PLAIN)
    return figure


def convergence_figure(
    solves: Records, tolerance: float, steps: Sequence[int], losses: Floats, where: Where
) -> Figure:
    """Each plan's gap against the tolerance, and the training loss."""
    figure, (plans, training) = grid(where, 2, 2, (4, max(3, 0.2 * len(solves))))
    colours = [PALETTE[0] if solve["reason"] == "converged" else LATER for solve in solves]
    plans.barh(range(len(solves)), [solve["gap"] or 0 for solve in solves], 0.5, color=colours)
    plans.set_yticks(range(len(solves)), [solve["pair"] for solve in solves], **PLAIN)
    plans.axvline(tolerance, color=INK, linestyle="--", linewidth=1)
    plans.set(xlabel="gap of the plan (dashed: the tolerance)", ylim=(len(solves), -1))
    plans.xaxis.set_major_formatter(PercentFormatter(1))
    plans.locator_params("x", nbins=5)
    training.plot(steps, losses, color=INK)
    scale = "log" if losses.max() > 10 * losses.min() > 0 else "linear"
    training.set(xlabel="training step", ylabel="loss", yscale=scale)
    calm(plans)
    calm(training)
    return figure
