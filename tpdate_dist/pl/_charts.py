"""The figures of a model's numbers."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from tpdate_dist.evaluation.names import BASELINES
from tpdate_dist.evaluation.score import Record
from tpdate_dist.figures import charts
from tpdate_dist.figures.canvas import Where
from tpdate_dist.figures.colours import Palette
from tpdate_dist.figures.sankey import sankey_figure
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.interface.options import as_list
from tpdate_dist.interface.settings import Time
from tpdate_dist.model import Model
from tpdate_dist.pl._shared import public, run_of
from tpdate_dist.prediction.moment import measured_index
from tpdate_dist.report import numbers
from tpdate_dist.report.flows import type_flows
from tpdate_dist.report.views import Viewer


@public
def transitions(
    model: Model, start: Time, end: Time, *, label_key: str | None = None, ax: Where = None
) -> Figure:
    """`Model.transitions` as a heat map, of up to 30 types.

    Parameters
    ----------
    model : Model
    start, end : number or label
        The times of two fitted slices.
    label_key : str, optional
        The column of types, unless the fit has just one.

    Examples
    --------
    >>> tpd.pl.transitions(model, 2, 10)
    """
    run = run_of(model)
    table = Viewer(run, [], []).transitions(start, end, label_key)
    return charts.transitions_figure(table, run.slices.time_key, ax)


@public
def sankey(
    model: Model,
    times: Iterable[Time] | None = None,
    *,
    label_key: str | None = None,
    palette: Palette = None,
    ax: Where = None,
) -> Figure:
    """Each type's share of each fitted slice, with ribbons to the types that it becomes.

    Parameters
    ----------
    model : Model
    times : list of numbers or labels, optional
        Of two or more fitted slices: by default all, up to 12.
    label_key : str, optional
        The column of types, unless the fit has just one.

    Examples
    --------
    >>> tpd.pl.sankey(model, label_key="cell_type")
    """
    run = run_of(model)
    indices = None if times is None else {measured_index(run.slices, t) for t in as_list(times)}
    if indices is not None and len(indices) < 2:
        raise InputError(f"{Option('times')} is {times!r}. Give two fitted slices or more.")
    flows = type_flows(run, label_key, sorted(indices or ()), palette)
    return sankey_figure(flows, run.slices.time_key, ax)


@public
def trends(
    model: Model,
    time: Time,
    cells: Any,
    genes: str | Sequence[str],
    *,
    at: Iterable[Time] | None = None,
    ax: Where = None,
) -> Figure:
    """`Model.trends` as a line for each gene, with a dot wherever cells were measured.

    Parameters
    ----------
    model : Model
    time, cells, genes
        As in `Model.trends`.
    at : list of numbers or labels, optional
        By default the fitted times.

    Examples
    --------
    >>> tpd.pl.trends(model, 10, {"cell_type": "neuron"}, ["Sox2"])
    """
    run = run_of(model)
    table = model.trends(time, cells, genes, at=model.times if at is None else at).sort_index()
    named = cells.values() if isinstance(cells, Mapping) else ["the chosen cells"]
    who = ", ".join(str(name) for names in named for name in as_list(names))
    origin = run.slices.fitted[measured_index(run.slices, time)]
    title = f"Lineage of {who} at {run.slices.time_key} {origin.label}"
    counted = run.measured is not None and run.measured.kind == "counts"
    measured = {piece.time: piece.label for piece in run.slices.fitted}
    unit = "mean expression" + ", log-normalised" * counted
    return charts.trends_figure(table, measured, title, unit, ax)


@public
def scores(
    model: Model,
    time: Time | None = None,
    *,
    metrics: str | list[str] | None = None,
    ax: Where = None,
) -> Figure:
    """The model beside the baselines on one held-out slice, with a panel for each score.

    The discrepancy comes first, with its 95% interval. A dashed line is the true slice's value.

    Parameters
    ----------
    model : Model
    time : number or label, optional
        Of a held-out slice: by default the first.
    metrics : str or list of str, optional
        Columns of `Model.evaluate`: by default all.

    Examples
    --------
    >>> tpd.pl.scores(model, metrics="discrepancy")
    """
    run = run_of(model)
    every: list[Record] = model.evaluate().to_dict("records")
    wanted = every[0]["time"] if time is None else run.slices.read_time(time)
    labels = {piece.time: piece.label for piece in run.slices.held_out}
    if not (records := [record for record in every if record["time"] == wanted]):
        scored = ", ".join(dict.fromkeys(labels[record["time"]] for record in every))
        raise InputError(f"There are no scores at {time}. Give one of {scored}.")
    known = {metric["name"]: metric for metric in numbers.metrics(records)}
    names = list(known) if metrics is None else as_list(metrics)
    if not names or not set(names) <= set(known):
        raise InputError(f"{Option('metrics')} is {metrics!r}. Give one or more of {list(known)}.")
    title = f"{run.slices.time_key} {labels[wanted]}, held out"
    records = [r | {"method": BASELINES.get(r["method"], "the model")} for r in records]
    return charts.scores_figure(records, [known[n] for n in names], title, ax)


@public
def convergence(model: Model, *, ax: Where = None) -> Figure:
    """Each plan's gap against the tolerance, and the training loss.

    Parameters
    ----------
    model : Model

    Examples
    --------
    >>> tpd.pl.convergence(model)
    """
    run = run_of(model)
    solves, curve = numbers.solves(run), numbers.loss_curve(run)
    return charts.convergence_figure(solves, run.settings.tolerance, *curve, ax)
