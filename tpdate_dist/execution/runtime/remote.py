"""Connecting to a running Ray cluster, with the code that its workers need."""

import os
import site
import socket
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ray.exceptions import AuthenticationError

import tpdate_dist
from tpdate_dist.execution import ray_internals
from tpdate_dist.execution.runtime.session import WORKER_VARIABLES, session
from tpdate_dist.interface.errors import InputError, Option

PACKAGE = Path(tpdate_dist.__file__).parent.resolve()
TOKEN_REMEDY = (
    "Set RAY_AUTH_TOKEN to the cluster's token (`ray get-auth-token` prints it on the head node), "
    "or RAY_AUTH_MODE=disabled if the cluster has none."
)


@contextmanager
def remote_ray(address: str, code: Sequence[object] = ()) -> Iterator[None]:
    """Be a driver of the cluster at `address` (HOST:PORT or auto) for the length of the block.

    `code` holds the user's objects and functions that the workers will be given.
    """
    _check_address(address)
    with ExitStack() as stack:
        try:
            stack.enter_context(session(address=address, runtime_env=_runtime_env(code)))
        except AuthenticationError as error:
            raise InputError(
                f"No valid token for the cluster at {address}. {TOKEN_REMEDY}"
            ) from error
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
            f"No Ray cluster answers at {address} ({error}). Check the address, or drop "
            f"{Option('address')} and RAY_ADDRESS to run on this machine."
        ) from error


def _runtime_env(code: Sequence[object]) -> dict[str, Any]:
    """Ray refuses a field or a variable that a submitted job has set already."""
    job = ray_internals.job_runtime_env()
    given = job.get("env_vars", {})
    variables = {name: value for name, value in WORKER_VARIABLES.items() if name not in given}
    if "py_modules" in job:
        return {"env_vars": variables}
    return {"env_vars": variables, "py_modules": [str(PACKAGE), *_own_modules(code)]}


def _own_modules(code: Sequence[object]) -> list[str]:
    """The modules and packages that the user's `code` may need and the nodes may lack.

    Those are the ones imported from beside it, the working folder, the script's folder or
    PYTHONPATH. Installed packages are left to the cluster, and `__main__` travels by value.
    """
    if not code:
        return []
    homes = [_location((getattr(part, "__module__", "") or "").partition(".")[0]) for part in code]
    folders = [".", sys.path[0], *os.environ.get("PYTHONPATH", "").split(os.pathsep)]
    own = {Path(folder).resolve() for folder in folders} | {home.parent for home in homes if home}
    own -= {Path(folder).resolve() for folder in (*site.getsitepackages(), site.USER_SITE or "/")}
    imported = {_location(name) for name in list(sys.modules) if "." not in name}
    return sorted(str(path) for path in imported if path and path.parent in own and path != PACKAGE)


def _location(name: str) -> Path | None:
    """The file of an imported top-level module, or the folder of a package."""
    file = getattr(sys.modules.get(name), "__dict__", {}).get("__file__")
    if name.startswith("__") or not file or not file.endswith(".py"):
        return None
    path = Path(file).parent.resolve() / Path(file).name
    return path.parent if path.name == "__init__.py" else path
