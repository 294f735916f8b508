"""Lagrangians named in a flag or a job file. Resolving imports code, so only a fit does it."""

import inspect
import pkgutil
from collections.abc import Mapping
from typing import Any

from tpdate_dist.interface.errors import InputError
from tpdate_dist.lagrangians.protocol import Lagrangian

_BUILT_IN = {
    "kinetic": "Kinetic",
    "fusion": "Fusion",
    "gw": "GromovWasserstein",
    "igw": "InnerProductGW",
    "radial": "RadialPotential",
    "phi": "Variation",
}


def resolve(spec: Any) -> Lagrangian:
    """The Lagrangian that `spec` stands for.

    That is an object, a built-in's short name, "module:attribute", or a mapping with such a `name`
    and the arguments to call it with.
    """
    if isinstance(spec, Mapping):
        arguments = dict(spec)
        if "name" not in arguments:
            raise InputError("The lagrangian has no name. Add one, such as name: fusion.")
        found = _find(arguments.pop("name"))
    else:
        found, arguments = _find(spec), {}
    if callable(found) and (isinstance(found, type) or not isinstance(found, Lagrangian)):
        try:
            inspect.signature(found).bind(**arguments)
        except (TypeError, ValueError) as error:
            raise InputError(f"The lagrangian {spec!r} has wrong arguments: {error}.") from error
        found = found(**arguments)
    elif arguments:
        raise InputError(f"The lagrangian {spec!r} names a finished object. Drop the arguments.")
    if not isinstance(found, Lagrangian):
        raise InputError(f"{spec!r} is not a Lagrangian. It needs the methods action and travel.")
    return found


def load(name: str) -> Any:
    """The object at "module:attribute"."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"Cannot import {name!r}: {error}. Write module:attribute, and install the module "
            "or put its folder on PYTHONPATH, on every node."
        ) from error


def _find(name: Any) -> Any:
    if not isinstance(name, str):
        return name
    if name in _BUILT_IN:
        return load(f"tpdate_dist.lagrangians:{_BUILT_IN[name]}")
    if ":" not in name:
        raise InputError(
            f"There is no lagrangian {name!r}. Use {', '.join(_BUILT_IN)} or module:attribute."
        )
    return load(name)
