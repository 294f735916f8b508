"""A private Ray on this machine, which contacts nothing and listens only on loopback."""

import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import psutil
import ray
from ray.exceptions import AuthenticationError

from tpdate_dist.execution import ray_internals
from tpdate_dist.execution.runtime.process import (
    add_descendants,
    environment,
    kill_with_descendants,
)
from tpdate_dist.execution.runtime.session import WORKER_VARIABLES, session
from tpdate_dist.interface.errors import Command, InputError, Option, TpdateError

_LABEL = "tpdate-embedded"
# Small, as workers read their data from storage. Results beyond this spill to disk.
_OBJECT_STORE_BYTES = 512 << 20
_ATTEMPTS = 3


@contextmanager
def embedded_ray(cpus: int) -> Iterator[None]:
    """Run Ray with `cpus` CPUs for the length of the block, and leave no process behind."""
    started: list[psutil.Process] = []
    metrics_port = _metrics_port()
    with ExitStack() as stack:
        if metrics_port is None:
            stack.enter_context(_private_token())
        else:
            _require_users_token()
        # Ray's workers and agents outlive `ray.shutdown` by some seconds.
        stack.callback(kill_with_descendants, started)
        others = set(psutil.Process().children())
        options = {
            "address": "local",
            "num_cpus": cpus,
            "labels": {_LABEL: "true"},
            "include_dashboard": False,
            "object_store_memory": _OBJECT_STORE_BYTES,
            "metrics_port": metrics_port,
        }
        for _ in range(_ATTEMPTS):
            try:
                with environment(_node_variables()), ray_internals.loopback_only():
                    stack.enter_context(session(**options))
                break
            except Exception as error:
                # Ray gives up on an agent that is slow to import, with an error of no special type.
                if "timed out during startup" not in str(error):
                    raise
            finally:
                started += set(psutil.Process().children()) - others
            kill_with_descendants(started)
        else:
            raise TpdateError(
                f"Ray timed out {_ATTEMPTS} times while starting, most likely because the machine "
                f"is busy. Run the same {Command()} again, or give {Option('engine', 'local')}."
            )
        stack.callback(add_descendants, started)
        yield


def is_embedded() -> bool:
    """Whether the Ray that this driver or worker is connected to came from `embedded_ray`."""
    return any(_LABEL in node["Labels"] for node in ray.nodes())


def _node_variables() -> dict[str, str]:
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    return WORKER_VARIABLES | {
        "PYTHONPATH": os.pathsep.join(os.path.abspath(folder) for folder in sys.path),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_metrics_report_interval_ms": "2000",
        # Ray would end the workers of the edge searches after a second, and each search would
        # pay for importing the package again.
        "RAY_idle_worker_killing_time_threshold_ms": "30000",
        "GLOO_SOCKET_IFNAME": loopback,
        "NCCL_SOCKET_IFNAME": loopback,
    }


def _metrics_port() -> int | None:
    port = os.environ.get("TPDATE_METRICS_PORT")
    if not port:
        return None
    if not (port.isdecimal() and 0 < int(port) < 65536):
        raise InputError(f"TPDATE_METRICS_PORT is {port!r}. Give a port from 1 to 65535.")
    return int(port)


def _require_users_token() -> None:
    """Metrics are served only with the token, so it has to be one that Prometheus can know."""
    try:
        ray_internals.require_token()
    except AuthenticationError as error:
        raise InputError(
            "TPDATE_METRICS_PORT is set, but there is no Ray token for Prometheus to present. "
            "Make one with `ray get-auth-token --generate`."
        ) from error


@contextmanager
def _private_token() -> Iterator[None]:
    """Keep other users of the machine out. Ray would store its own token in the home folder."""
    with environment({"RAY_AUTH_TOKEN": secrets.token_hex(32)}):
        ray_internals.forget_token()
        try:
            yield
        finally:
            ray_internals.forget_token()
