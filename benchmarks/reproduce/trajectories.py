"""The picture of each method's trajectories on Rotation."""

import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from tpdate_dist.fates.lineage import trajectories
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.runs.run import Run

_TIMES = np.linspace(0, 1, 13)
_LINES = 60
_COLOURS = np.array(["#0072b2", "#d55e00", "#009e73"])


def draw(runs: Mapping[str, Run], path: Path) -> None:
    """A panel for the truth and for each run: some paths, and all cells at time 0.5."""
    slices = next(iter(runs.values())).slices
    first = slices.fitted[0]
    colours = _COLOURS[first.labels()["cell_type"].codes]
    start = slices.to_user(first.states()[:, slices.modalities["spatial"]])
    turned = np.exp(0.5j * np.pi * _TIMES)[:, None] * (start @ [1, 1j])
    truth = np.stack([turned.real, turned.imag], axis=-1)
    panels = {"truth": truth} | {
        name: trajectories(run, first.time, np.arange(first.cells), _TIMES.tolist())
        for name, run in runs.items()
    }

    figure = Figure(figsize=(8.4, 5.9), dpi=110, layout="constrained")
    for axes, (name, paths) in zip(figure.subplots(2, 3).flat, panels.items(), strict=True):
        _panel(axes, paths, truth[len(_TIMES) // 2], colours)
        axes.set_title(name, fontsize=11)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    path.parent.mkdir(exist_ok=True)
    Image.open(buffer).convert("RGB").quantize(64).save(path, optimize=True)


def _panel(axes: Axes, paths: Floats, truth: Floats, colours: np.ndarray) -> None:
    axes.scatter(*truth.T, s=5, color="0.8", linewidths=0)
    for path, colour in zip(paths.swapaxes(0, 1)[:_LINES], colours, strict=False):
        axes.plot(*path.T, color=colour, linewidth=0.6, alpha=0.6)
        axes.plot(*path[0], "o", color=colour, markersize=2.5, markerfacecolor="white")
    axes.scatter(*paths[len(_TIMES) // 2].T, s=2, color=colours, linewidths=0, zorder=3)
    reach = 1.1 * np.linalg.norm(truth, axis=1).max()
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), xticks=[], yticks=[], aspect="equal")
