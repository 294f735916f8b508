"""Reconstruct the tissue between spatial transcriptomics slices."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tpdate_dist.errors import InputError, TpdateError, TpdateWarning

if TYPE_CHECKING:
    from tpdate_dist.api import fit, load
    from tpdate_dist.data.simulate import simulate
    from tpdate_dist.model import Model

__version__ = "0.1.0"
__all__ = ["InputError", "Model", "TpdateError", "TpdateWarning", "fit", "load", "simulate"]

# Imported on first use, so that `tpdate --help` and Ray's workers start quickly.
_HOMES = {"Model": "model", "fit": "api", "load": "api", "simulate": "data.simulate"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
