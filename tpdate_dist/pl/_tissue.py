"""The figures of cells."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from anndata import AnnData
from matplotlib.figure import Figure

from tpdate_dist.figures import tissue
from tpdate_dist.figures.canvas import Where
from tpdate_dist.figures.colours import Palette
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.interface.settings import Time
from tpdate_dist.model import Model
from tpdate_dist.pl._shared import colour_names, count, public, run_of, some_times
from tpdate_dist.pl._sources import Annotated, Fitted, paths_title
from tpdate_dist.prediction.moment import measured_index
from tpdate_dist.report.views import UNCERTAINTY, Viewer, growth_ramp

_CELLS = 20_000


@public
def slices(
    model: Model | AnnData,
    times: Time | Iterable[Time] | None = None,
    *,
    held_out: bool = False,
    time_key: str | None = None,
    color: str | Iterable[str] | None = None,
    palette: Palette = None,
    columns: int = 6,
    cells: int = _CELLS,
    ax: Where = None,
) -> Figure:
    """The tissue at each time. Predictions have a dashed frame.

    Parameters
    ----------
    model : Model or AnnData
        A model, a prediction, or any slices with `obsm["spatial"]`.
    times : number or label, or a list of them, optional
        By default the fitted slices with predictions between, or the AnnData's times: up to 30.
    held_out : bool
        Add a panel for each of a model's held-out slices within the fitted range.
    time_key : str, optional
        An AnnData's column of times: by default that of its model, or else "time".

    Examples
    --------
    >>> tpd.pl.slices(model, [2, 3.5, 5])
    >>> tpd.pl.slices(model.predict(7, counts=True), color=["cell_type", "Sox2"])
    """
    cells = count("cells", cells)
    source: Annotated | Fitted
    if isinstance(model, AnnData) and not held_out:
        source = Annotated(model, colour_names(color), palette, time_key)
        panels = source.panels(some_times(times, source.rows), cells)
    else:
        source = Fitted(run_of(model), colour_names(color), palette)
        viewer, steps = source.viewer, 4 if len(model.times) == 2 else 2
        views = [viewer.at(t, cells) for t in some_times(times, _between(model, steps))]
        if held_out:
            views += [viewer.held_out(piece, cells) for piece in viewer.run.slices.inner_held_out]
        panels = [source.panel(v, v.kind.replace("held out", "held-out truth")) for v in views]
    return tissue.slices_figure(panels, source.paints, count("columns", columns), ax)


@public
def comparison(
    model: Model,
    *,
    color: str | Iterable[str] | None = None,
    palette: Palette = None,
    cells: int = _CELLS,
    ax: Where = None,
) -> Figure:
    """A row for each held-out slice: itself, its prediction, and the nearest fitted slice.

    Parameters
    ----------
    model : Model
        Fitted with `hold_out`.

    Examples
    --------
    >>> tpd.pl.comparison(model, color="Sox2")
    """
    source, cells = Fitted(run_of(model), colour_names(color), palette), count("cells", cells)
    inner = source.viewer.run.slices.inner_held_out
    views = [view for piece in inner for view in source.viewer.contest(piece, cells)]
    if not views:
        raise InputError(
            "This model has no held-out slice within its fitted range. Fit with "
            f"{Option('hold_out')} naming an inner slice, or draw the predictions alone with "
            "pl.slices."
        )
    panels = [source.panel(v, v.kind.replace("measured", "nearest measured")) for v in views]
    return tissue.slices_figure(panels, source.paints, 3, ax)


@public
def trajectories(
    model: Model | AnnData,
    time: Time | None = None,
    *,
    color: str | Iterable[str] | None = None,
    palette: Palette = None,
    cells: int = 300,
    ax: Where = None,
) -> Figure:
    """A line for each cell over the whole fitted range, which ends in a dot.

    Parameters
    ----------
    model : Model or AnnData
        A model, or what `Model.trajectories` returns.
    time : number or label, optional
        The model's fitted slice whose cells are followed: by default the first.

    Examples
    --------
    >>> tpd.pl.trajectories(model)
    >>> tpd.pl.trajectories(model.trajectories(2, {"cell_type": "radial glia"}))
    """
    if isinstance(model, AnnData) and time is None:
        given = Annotated(model, colour_names(color), palette, None)
        return tissue.paths_figure(*given.paths(count("cells", cells)), given.paints, ax)
    source = Fitted(run := run_of(model), colour_names(color), palette)
    index = 0 if time is None else measured_index(run.slices, time)
    start, paths = source.viewer.paths(index, _between(model, 10), count("cells", cells))
    title = paths_title(run.slices.time_key, *(run.slices.fitted[end].label for end in (0, -1)))
    panel = replace(source.panel(start, ""), title=title)
    return tissue.paths_figure(panel, paths[..., source.viewer.plane], source.paints, ax)


@public
def growth(
    model: Model,
    times: Time | Iterable[Time] | None = None,
    *,
    columns: int = 6,
    cells: int = _CELLS,
    ax: Where = None,
) -> Figure:
    """Where the tissue grows: log₂ of each cell's factor in `Model.growth`, until the next slice.

    Parameters
    ----------
    model : Model
        Fitted with `growth=True`.
    times : number or label, or a list of them, optional
        Of fitted slices: by default all but the last, up to 30.

    Examples
    --------
    >>> tpd.pl.growth(model)
    """
    viewer = Viewer(run := run_of(model), [], [])
    panels = []
    for time in some_times(times, model.times[:-1]):
        model.growth(time)  # Refuses a model or a time that has none.
        pair = measured_index(run.slices, time)
        view, doublings = viewer.growth(pair, count("cells", cells))
        title = f"{run.slices.time_key} {view.label}\nuntil {run.slices.fitted[pair + 1].label}"
        panels.append(
            tissue.Panel(title, view.positions[:, viewer.plane], {"doublings": doublings})
        )
    ramp = growth_ramp([panel.columns["doublings"] for panel in panels])
    return tissue.slices_figure(panels, [ramp], count("columns", columns), ax)


@public
def uncertainty(
    model: Model | AnnData,
    times: Time | Iterable[Time] | None = None,
    *,
    columns: int = 6,
    cells: int = _CELLS,
    ax: Where = None,
) -> Figure:
    """Where to measure next: `obs["uncertainty"]` is dark where the neighbours agree least.

    Parameters
    ----------
    model : Model or AnnData
        A model, or a prediction.
    times : number or label, or a list of them, optional
        By default halfway between each two fitted slices, or the AnnData's times: up to 30.

    Examples
    --------
    >>> tpd.pl.uncertainty(model)
    """
    if isinstance(model, Model):
        times = some_times(times, _between(model, 2)[1::2])
    return slices(model, times, color=UNCERTAINTY, columns=columns, cells=cells, ax=ax)


@public
def alignment(model: Model, *, cells: int = 5000, ax: Where = None) -> Figure:
    """Each pair of neighbouring slices, as given and in the first slice's frame.

    Parameters
    ----------
    model : Model

    Examples
    --------
    >>> tpd.pl.alignment(model)
    """
    viewer = Viewer(run_of(model), [], [])
    placements = [viewer.placement(k, count("cells", cells)) for k in range(len(model.times))]
    return tissue.alignment_figure(placements, viewer.plane, ax)


def _between(model: Model, steps: int) -> list[float]:
    """The fitted times, with each interval cut into `steps`."""
    places = np.arange(steps * (len(model.times) - 1) + 1) / steps
    return np.interp(places, range(len(model.times)), model.times).tolist()
