"""Reconstruct the tissue between spatial transcriptomics slices.

Start with `fit`, which gives a `Model`, and draw it with `pl`. `sweep` chooses η and λ, `compare`
sets methods side by side, and `simulate` makes slices to try them on.

Examples
--------
>>> import tpdate_dist as tpd
>>> model = tpd.fit("slices.h5ad", time_key="day", label_key="cell_type", out="run")
>>> day_7 = model.predict(7, counts=True)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tpdate_dist.interface.errors import InputError, TpdateError, TpdateWarning
from tpdate_dist.numerics import numba_cache

if TYPE_CHECKING:
    from tpdate_dist import lagrangians, pl
    from tpdate_dist.api.compare import compare
    from tpdate_dist.api.fit import fit, load
    from tpdate_dist.api.simulate import simulate
    from tpdate_dist.api.sweep import Sweep, sweep
    from tpdate_dist.model import Model

numba_cache.ensure_writable()

__version__ = "0.3.0"
__all__ = [
    "InputError",
    "Model",
    "Sweep",
    "TpdateError",
    "TpdateWarning",
    "compare",
    "fit",
    "lagrangians",
    "load",
    "pl",
    "simulate",
    "sweep",
]

# Imported on first use, so that `tpdate --help` and Ray's workers start quickly.
_MODULES = ("lagrangians", "pl")
_HOMES = {
    "Model": "model",
    "Sweep": "api.sweep",
    "compare": "api.compare",
    "fit": "api.fit",
    "load": "api.fit",
    "simulate": "api.simulate",
    "sweep": "api.sweep",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
