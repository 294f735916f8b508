"""The figures of a model's numbers."""

from matplotlib.figure import Figure

from tpdate_dist.evaluation.names import BASELINES
from tpdate_dist.evaluation.score import Record
from tpdate_dist.figures import charts
from tpdate_dist.figures.canvas import Where
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.interface.options import as_list
from tpdate_dist.interface.settings import Time
from tpdate_dist.model import Model
from tpdate_dist.pl._shared import public, run_of
from tpdate_dist.report import numbers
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
