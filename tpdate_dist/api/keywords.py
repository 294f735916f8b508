"""The settings as keywords: declared here for type checkers, and shown by `help` and notebooks.

Each keyword's default and description come from its field in `Settings`.
"""

import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from inspect import Parameter, cleandoc, formatannotation, signature
from os import PathLike
from typing import Any, Literal, TypedDict, TypeVar

from pandas import DataFrame

from tpdate_dist.interface.errors import spelled
from tpdate_dist.interface.settings import Settings, Time

_Function = TypeVar("_Function", bound=Callable[..., Any])
_PLACE = "**options\n"


class Options(TypedDict, total=False):
    """Those that `fit`, `sweep` and `compare` share."""

    time_key: str
    times: Time | Iterable[Time]
    time_map: Mapping[Any, float] | None
    hold_out: Time | Iterable[Time]
    sample_key: str | None
    spatial_key: str
    spatial_columns: Iterable[str]
    coordinates: Iterable[str | PathLike[str]]
    table: str | None
    coordinate_system: str | None
    bin_size: int | str | None
    features: str | None
    layer: str | None
    expression: Literal["auto", "counts", "log", "scaled"]
    drop_invalid: bool
    keep_zero_genes: bool
    label_key: str | Iterable[str]
    growth_key: str | None
    n_genes: int
    n_pcs: int
    scale: Literal["unit", "none"]
    modalities: Mapping[str, tuple[float, float] | Mapping[str, float]] | None
    align: Literal["keep", "rigid", "mirror", "none"] | None
    flip: Mapping[Any, bool] | None
    overlap: Literal["full", "partial"]
    deform: Literal["none", "scale", "warp"]
    seed: int
    preset: Literal["paper"] | None
    method: Literal["tpdate", "ot-cfm", "gw-cfm", "fgw-cfm", "qot-straight"]
    lagrangian: Any
    axis: Literal["time", "depth"]
    growth: bool
    total_mass: Mapping[Any, float] | None
    allowed_transitions: Mapping[Any, Any] | DataFrame | None
    tolerance: float
    neighbours: int | None
    rounds: int | None
    steps: int | None
    batch_size: int | None
    flow: Literal["pair", "interaction"] | Iterable[str]
    self_driven: Callable[..., Any] | str | None
    engine: Literal["auto", "local", "ray"]
    address: str | None
    workers: int | None
    device: Literal["auto", "cpu", "cuda"]
    chunk_cells: int
    tracking_uri: str | None
    quiet: bool


class FitOptions(Options, total=False):
    """With the two that a sweep varies."""

    eta: float | None
    lam: float | None


def with_settings(*, hide: Iterable[str] = ()) -> Callable[[_Function], _Function]:
    """Spell out `**options` in a function's signature, and in its docstring's line of that name."""

    def spell_out(function: Any) -> Any:
        declared = signature(function)
        *parameters, _ = declared.parameters.values()
        entries = ""
        for setting in fields(Settings):
            name, default = setting.name, setting.default
            if name in (*declared.parameters, *hide):
                continue
            annotation = FitOptions.__annotations__.get(name, setting.type)
            parameters.append(
                Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
            )
            kind = (
                formatannotation(annotation).replace("collections.abc.", "").replace("typing.", "")
            )
            text = spelled(setting.metadata["help"], "python")
            entries += f"{name} : {kind}, default {default!r}\n"
            entries += textwrap.indent(textwrap.fill(_sentence(text), 92), "    ") + "\n"
        function.__signature__ = declared.replace(parameters=parameters)
        function.__doc__ = cleandoc(function.__doc__ or "").replace(_PLACE, entries)
        return function

    return spell_out


def _sentence(text: str) -> str:
    """A capital for an ordinary first word, but not for a slot, a value or a symbol."""
    first = text.split()[0]
    plain = first.isascii() and first.isalpha() and first.islower() and not first.startswith("obs")
    return (text[0].upper() + text[1:] if plain and "(default):" not in text else text) + "."
