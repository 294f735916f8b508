"""What the matplotlib figures share."""

import io
from collections.abc import Iterable, Sequence
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from tpdate_dist.interface.errors import InputError, Option

INK, SOFT, LINE = "#22282f", "#5c6670", "#c5ccd3"
# For any text that holds a user's name, in which "$" is a dollar sign.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
BESIDE: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
_LEGEND: dict[str, Any] = {"frameon": False, "fontsize": 8, "handletextpad": 0.2}
_LONGEST_NAME = 30

Where = Axes | Iterable[Axes] | None


class Canvas(Figure):
    """A figure that shows itself in a notebook without pyplot's global state."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, bbox_inches="tight")
    return buffer.getvalue()


def grid(
    where: Where, count: int, columns: int, panel: tuple[float, float], beside: float = 0
) -> tuple[Figure, list[Axes]]:
    """`count` axes: the caller's, or new ones of `panel` inches with room `beside` them."""
    if where is None:
        columns, rows = min(columns, count), ceil(count / columns)
        figure = Canvas((panel[0] * columns + beside, panel[1] * rows), layout="compressed")
        return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    axes = list(np.ravel(np.array(where, dtype=object)))
    if len(axes) != count or not all(isinstance(ax, Axes) for ax in axes):
        raise InputError(
            f"This figure has {count} panel(s), and {Option('ax')} has {len(axes)} item(s). Give "
            "one matplotlib Axes for each panel."
        )
    return axes[0].figure.figure, axes


def short(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


def add_legend(
    parent: Axes | Figure, names: Sequence[str], colours: Sequence[str], title: str, **place: Any
) -> None:
    dots = [Line2D([], [], marker="o", linestyle="", color=c) for c in colours[: len(names)]]
    legend = parent.legend(dots, [" "] * len(names), alignment="left", **_LEGEND, **place)
    # Set afterwards, since a legend drops names that begin with "_".
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=short(name), **PLAIN)
    legend.set_title(short(title))
    legend.get_title().set(fontsize=9, **PLAIN)


def calm(ax: Axes, *, framed: bool = False) -> None:
    ax.spines[:].set_color(LINE)
    ax.spines[["top", "right"]].set_visible(framed)
    ax.tick_params(which="both", color=LINE, labelcolor=SOFT, labelsize=8)
