"""The kinds of value that an option can take, each read alike from text, YAML and Python."""

import math
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import Field, dataclass, field
from numbers import Real
from typing import Any

from tpdate_dist.interface.errors import InputError, Option, did_you_mean

# What scanpy, squidpy, moscot and scvi-tools call our options.
_USUAL_NAMES = {
    "features": "use_rep rep joint_attr obsm_key use_obsm embedding_key",
    "label_key": "cluster_key cell_type_key celltype_key annotation_key labels_key groupby color",
    "time_key": "temporal_key batch_key library_key slice_key section_key depth_key",
    "spatial_key": "basis spatial_attr coord_key",
    "layer": "layer_key layers use_raw",
    "n_genes": "n_top_genes",
    "n_pcs": "n_comps n_components",
    "neighbours": "n_neighbors n_neighs",
    "seed": "random_state random_seed rng",
    "workers": "n_jobs num_workers",
    "steps": "max_epochs n_epochs epochs n_steps",
    "rounds": "max_iterations max_iter n_iter",
    "tolerance": "threshold tol epsilon",
    "eta": "alpha",
    "lam": "lambda lambda_",
    "growth": "tau_a tau_b unbalanced",
    "quiet": "verbose show_progress_bar",
    "device": "accelerator use_gpu",
    "out": "save output dir_path",
}


@dataclass(frozen=True)
class Kind:
    """`read` returns the clean value or raises ValueError; `wanted` says what it accepts."""

    read: Callable[[Any], Any]
    wanted: str
    metavar: str | None = None
    many: bool = False
    names: tuple[str, ...] = ()  # The choices, if there are only these.


def option(default: Any, kind: Kind, stage: str | None, text: str) -> Any:
    """Declare a field of the settings."""
    return field(default=default, metadata={"kind": kind, "stage": stage, "help": text})


def instead_of(name: str, known: Collection[str]) -> str:
    """A sentence on the option that was meant by an unknown `name`, or else on those there are."""
    name = name.lower().lstrip("-").replace("-", "_")
    for ours, usual in _USUAL_NAMES.items():
        if name in usual.split() and ours in known:
            return f"The nearest in meaning is {ours!r}."
    return did_you_mean(name, known).strip() or f"There are: {', '.join(sorted(known))}."


def check_names(given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            raise InputError(f"There is no option {name!r}. {instead_of(name, known)}")


def convert(declared: Field[Any], value: Any) -> Any:
    return checked(declared.name, declared.metadata["kind"], value)


def checked(name: str, kind: Kind, value: Any) -> Any:
    """The clean `value` of the option `name`, or an InputError."""
    try:
        return kind.read(value)
    except (TypeError, ValueError):
        raise InputError(f"{Option(name)} is {value!r}. Give {kind.wanted}.") from None


def choice(*names: str) -> Kind:
    def read(value: Any) -> str:
        return names[[name.lower() for name in names].index(str.lower(value))]

    return Kind(read, "one of " + ", ".join(names), "{" + ",".join(names) + "}", names=names)


def choices(*names: str) -> Kind:
    """Any of `names`, kept once each and in the order given."""
    one = choice(*names)

    def read(value: Any) -> tuple[str, ...]:
        return tuple(dict.fromkeys(_several(one.read)(value)))

    return Kind(read, "one or more of " + ", ".join(names), one.metavar, True, names)


def _number(value: Any, *, least: float = -math.inf, strict: bool = False) -> float:
    number = float(value)
    too_small = number <= least if strict else number < least
    if isinstance(value, bool) or not math.isfinite(number) or too_small:
        raise ValueError(value)
    return number


def _whole(value: Any, least: int) -> int:
    number = _number(value, least=least)
    if not number.is_integer() or number >= 2**31:
        raise ValueError(value)
    return int(number)


def _bin_size(value: Any) -> int | str:
    return "cells" if str(value).lower() in ("cell", "cells") else _whole(value, 1)


def _truth(value: Any) -> bool:
    return ("false", "true", "no", "yes").index(str(value).lower()) % 2 == 1


def _time(value: Any) -> float | str:
    return _number(value) if isinstance(value, Real) else os.fspath(value)


def _weights(value: Any) -> tuple[float, float]:
    if isinstance(value, Mapping):
        if not set(value) <= {"eta", "lam"}:
            raise ValueError(value)
        value = (value.get("eta", 1), value.get("lam", 0))
    eta, lam = value.split(",") if isinstance(value, str) else value
    return _number(eta, least=0, strict=True), _number(lam, least=0)


def _lagrangian(value: Any) -> Any:
    if isinstance(value, str | Mapping) or hasattr(value, "action"):
        return value
    raise ValueError(value)


def _function(value: Any) -> Any:
    if isinstance(value, str) or callable(value):
        return value
    raise ValueError(value)


def as_list(value: Any) -> list[Any]:
    """One value or several."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _several(read: Callable[[Any], Any]) -> Callable[[Any], tuple[Any, ...]]:
    return lambda value: tuple(read(item) for item in as_list(value))


def _mapping(read: Callable[[Any], Any]) -> Callable[[Any], dict[str, Any]]:
    def read_all(value: Any) -> dict[str, Any]:
        if isinstance(value, Mapping):
            return {str(key): read(item) for key, item in value.items()}
        return read_all(dict(str(item).rsplit("=", 1) for item in as_list(value)))

    return read_all


def label_text(value: Any) -> str:
    """As the labels of a column are read: the cluster 3.0 is '3'."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _label(value: Any) -> str:
    if not isinstance(value, str | Real):
        raise ValueError(value)
    return label_text(value)


def _transitions(value: Any) -> dict[str, list[str]] | None:
    """From a DataFrame of truth values, a mapping, or texts such as 'stem=stem,neuron'."""
    rows: Iterable[tuple[Any, Any]]
    if hasattr(value, "iterrows"):
        rows = value.iterrows()
    elif isinstance(value, Mapping):
        rows = value.items()
    else:
        texts = (str.split(item, "=", 1) for item in as_list(value))
        rows = ((name, filter(None, map(str.strip, fates.split(",")))) for name, fates in texts)
    table: dict[str, set[str]] = {}
    for name, fates in rows:
        if hasattr(fates, "items"):
            fates = [fate for fate, entry in fates.items() if (False, True).index(entry)]
        table.setdefault(_label(name), set()).update(map(_label, as_list(fates)))
    return {name: sorted(table[name]) for name in sorted(table)} or None


def _pairs(example: dict[str, Any]) -> str:
    return f"pairs such as {Option('', example)}"


TEXT = Kind(os.fspath, "text", "NAME")
TEXTS = Kind(_several(os.fspath), "one or more names", "NAME", many=True)
TIMES = Kind(_several(_time), "numbers or time labels", "T", many=True)
FLAG = Kind(_truth, "true or false")
COUNT = Kind(lambda value: _whole(value, 1), "a whole number of 1 or more", "N")
BIN_SIZE = Kind(_bin_size, "a whole number of 1 or more, or cells", "N|cells")
SEED = Kind(lambda value: _whole(value, 0), "a whole number from 0 to 2147483647", "S")
POSITIVE = Kind(lambda value: _number(value, least=0, strict=True), "a number above 0", "V")
NUMBER = Kind(_number, "a number", "V")
NON_NEGATIVE = Kind(lambda value: _number(value, least=0), "a number of 0 or more", "V")
NUMBER_MAP = Kind(_mapping(_number), _pairs({"12h": 0.5, "2d": 2}), "LABEL=V", many=True)
FLAG_MAP = Kind(_mapping(_truth), _pairs({"20DPI": True}), "T=yes|no", many=True)
WEIGHT_MAP = Kind(
    _mapping(_weights),
    _pairs({"protein": [2, 0]}) + " with η above 0 and λ of 0 or more",
    "NAME=ETA,LAM",
    many=True,
)
TRANSITIONS = Kind(
    _transitions,
    _pairs({"stem": ["stem", "neuron"]}) + ", or a table of true and false with a row for each "
    "earlier label and a column for each later one",
    "LABEL=LABEL,LABEL",
    many=True,
)
LAGRANGIAN = Kind(_lagrangian, "a Lagrangian, or its name as module:attribute", "MODULE:NAME")
FUNCTION = Kind(_function, "a function, or its name as module:function", "MODULE:NAME")
