"""Connecting to a running Ray cluster, with the code that its workers need."""

import json
import os
import socket
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ray.exceptions import AuthenticationError

import tpdate_dist
from tpdate_dist.cluster.session import WORKER_VARIABLES, session
from tpdate_dist.errors import InputError

PACKAGE = Path(tpdate_dist.__file__).parent
TOKEN_REMEDY = (
    "Set RAY_AUTH_TOKEN to the cluster's token (`ray get-auth-token` prints it on the head node), "
    "or RAY_AUTH_MODE=disabled if the cluster has none."
)


@contextmanager
def remote_ray(address: str, lagrangian: object = None) -> Iterator[None]:
    """Be a driver of the cluster at `address` (HOST:PORT or auto) for the length of the block."""
    _check_address(address)
    with ExitStack() as stack:
        try:
            stack.enter_context(session(address=address, runtime_env=_runtime_env(lagrangian)))
        except AuthenticationError as error:
            raise InputError(f"The cluster at {address} refused us. {TOKEN_REMEDY}") from error
        except ConnectionError as error:
            raise InputError(
                f"Could not join a Ray cluster at {address}: {error} "
                "Run on one of its nodes, or send a job file with `tpdate submit`."
            ) from error
        yield


def _check_address(address: str) -> None:
    """Ray itself retries a dead address for minutes."""
    if address == "auto":
        return
    host, _, port = address.rpartition(":")
    if "://" in address or not host or not port.isdecimal() or int(port) > 65535:
        raise InputError(
            f"The Ray address is {address!r}. On a node of the cluster, give auto or the head's "
            "HOST:PORT (usually port 6379). From elsewhere, send a job file with "
            "`tpdate submit JOB.yaml --address http://HOST:8265`."
        )
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
    except OSError as error:
        raise InputError(
            f"No Ray cluster answers at {address} ({error}). Check the address, or drop --address "
            "and RAY_ADDRESS to run on this machine."
        ) from error


def _runtime_env(lagrangian: object) -> dict[str, Any]:
    """Ray refuses a field or a variable that a submitted job has set already."""
    job = json.loads(os.environ.get("RAY_JOB_CONFIG_JSON_ENV_VAR", "{}")).get("runtime_env") or {}
    given = job.get("env_vars", {})
    variables = {name: value for name, value in WORKER_VARIABLES.items() if name not in given}
    if "py_modules" in job:
        return {"env_vars": variables}
    return {"env_vars": variables, "py_modules": [str(PACKAGE), *_own_modules(lagrangian)]}


def _own_modules(lagrangian: object) -> list[str]:
    """The user's module or package that defines `lagrangian`, and those imported from beside it.

    Installed packages are left to the cluster, and classes of `__main__` travel by value.
    """
    home = _location(type(lagrangian).__module__.partition(".")[0])
    installed = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    if home is None or home == PACKAGE or any(map(home.is_relative_to, installed)):
        return []
    imported = {_location(name) for name in list(sys.modules) if "." not in name}
    return sorted(
        str(path) for path in imported if path and path.parent == home.parent and path != PACKAGE
    )


def _location(name: str) -> Path | None:
    """The file of an imported top-level module, or the folder of a package."""
    if name in ("__main__", "__mp_main__") or name not in sys.modules:
        return None
    module = getattr(sys.modules[name], "__dict__", {})
    location = next(iter(module.get("__path__", ())), module.get("__file__"))
    return Path(location) if location else None
