"""The pictures of docs/performance.md, from the latest results in the work folder."""

import json

from benchmarks.measure import WORK

IMAGES = WORK.parents[1] / "docs" / "images"
_TITLES = {"seconds": "Seconds", "gigabytes": "Peak memory (GB)", "above": "Cost above optimum (%)"}


def plot_scaling() -> None:
    _plot("scaling", "stage", "cells", "Cells a slice", ("seconds", "gigabytes"))


def plot_neighbours() -> None:
    _plot("neighbours", "solver", "k", "K", ("seconds", "gigabytes", "above"))


def _plot(name: str, series: str, x: str, label: str, panels: tuple[str, ...]) -> None:
    import pandas as pd
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    lines = map(json.loads, (WORK / "results.jsonl").read_text().splitlines())
    table = pd.DataFrame([line for line in lines if line["benchmark"] == name])
    table = table.drop_duplicates([series, x], keep="last").sort_values(x, kind="stable")
    figure = Figure(figsize=(3.8 * len(panels), 3.2), layout="constrained")
    for axes, panel in zip(figure.subplots(1, len(panels)), panels, strict=True):
        for key, rows in table.groupby(series):
            axes.plot(rows[x], rows[panel] * (100 if panel == "above" else 1), "o-", label=key)
        axes.set(xlabel=label, title=_TITLES[panel], xscale="log" if x == "k" else "linear")
        if panel == "gigabytes":
            axes.set_ylim(0)
        else:
            axes.set_yscale("log")
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.spines[["top", "right"]].set_visible(False)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(StrMethodFormatter("{x:,g}"))
            axis.set_minor_formatter(NullFormatter())
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=5, frameon=False)
    IMAGES.mkdir(exist_ok=True)
    figure.savefig(IMAGES / f"{name}.png", dpi=100)
