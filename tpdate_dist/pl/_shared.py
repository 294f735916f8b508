"""What the functions of `pl` share: their checks, and the description of their parameters."""

from collections.abc import Callable, Iterable
from inspect import cleandoc, signature
from typing import Any, TypeVar

from tpdate_dist.interface import options as kinds
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.interface.messages import in_python
from tpdate_dist.model import Model
from tpdate_dist.report.genes import evenly
from tpdate_dist.runs.run import Run

_Function = TypeVar("_Function", bound=Callable[..., Any])

_MOST_PANELS = 30
_SHARED = """\
color : str or list of str, optional
    Label columns, genes or "uncertainty", each with panels of its own; of an AnnData, also any
    `obs` column. By default the first label column, or else the most variable gene.
palette : list or dict of colours, optional
    For the commonest labels in the order of their names, or by label. The rest are grey.
    By default an AnnData's own, where scanpy has left them in `uns`.
columns : int
    The most panels in a row.
cells : int
    The most that are drawn of a slice, at random.
ax : Axes or list of Axes, optional
    Where to draw: one for each panel, row by row."""
_RETURNS = "\n\nReturns\n-------\nmatplotlib.figure.Figure\n\nExamples\n"


def public(function: _Function) -> _Function:
    """Add to the docstring's parameters those of `_SHARED` that the function has."""
    parameters, entries, wanted = signature(function).parameters.values(), "", False
    names = [own.name for own in parameters if own.kind is own.KEYWORD_ONLY]
    for line in _SHARED.splitlines():
        wanted = wanted if line.startswith(" ") else line.split()[0] in names
        entries += f"\n{line}" * wanted
    function.__doc__ = cleandoc(function.__doc__ or "").replace(
        "\n\nExamples\n", entries + _RETURNS
    )
    return in_python(function)  # type: ignore[return-value]


def run_of(model: Any) -> Run:
    if not isinstance(model, Model):
        raise InputError(
            f"This figure cannot be drawn from a {type(model).__name__}. Give the Model that "
            "tpd.fit or tpd.load returns."
        )
    return model._run


def count(name: str, value: Any) -> int:
    return kinds.checked(name, kinds.COUNT, value)


def some_times(times: Any, default: Iterable[Any]) -> list[Any]:
    """The `times` that were given, or else a few of the `default` ones."""
    if not (
        chosen := evenly(list(default), _MOST_PANELS) if times is None else kinds.as_list(times)
    ):
        raise InputError("There is no time to draw. Give at least one.")
    return chosen


def colour_names(color: Any) -> list[str] | None:
    names = None if color is None else list(dict.fromkeys(kinds.as_list(color)))
    if names == []:
        raise InputError(f"{Option('color')} is empty. Give a label column or a gene, or several.")
    return names
