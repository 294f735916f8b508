"""Every private name of Ray that the package uses, each with why the public API cannot serve.

When upgrading Ray, check these and run tests/execution/runtime/test_embedded.py, which watches an
embedded Ray under strace. Train is imported only where it is needed, as that takes seconds.
"""

import json
import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest.mock import patch

import ray
from ray._private import ray_constants, state, worker
from ray._private.authentication.authentication_token_setup import ensure_token_if_auth_enabled
from ray._private.node import Node
from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]
from ray.core.generated.autoscaler_pb2 import GetClusterStatusReply

# As the public field of a runtime environment, the hook misses the process that starts a job.
SETUP_HOOK_VARIABLE = ray_constants.WORKER_PROCESS_SETUP_HOOK_ENV_VAR
# It logs every upload, and the Jobs client has no option for silence.
UPLOAD_LOGGER = "ray._private.runtime_env.packaging"
# An autoscaler that only watches gives each node a type of its own, named after its id.
_READ_ONLY_TYPE = re.compile("node_[0-9a-f]{56}")


def init(metrics_port: int | None = None, **options: Any) -> None:
    """`ray.init`, with three things that no public option gives.

    - The port that Prometheus scrapes.
    - Silence. Ray prints the cluster's notices on standard output even without `log_to_driver`.
    - No upload of the working folder under `uv run`, unless the user's own variable asks for it.
      Ray would send the data too, and have each worker install the project afresh.
    """
    through_uv = ray_constants.env_bool("RAY_ENABLE_UV_RUN_RUNTIME_ENV", False)
    with (
        patch.object(worker, "listen_error_messages", _skip),
        patch.object(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", through_uv),
    ):
        ray.init(_metrics_export_port=metrics_port, **options)


@contextmanager
def loopback_only() -> Iterator[None]:
    """A Ray that starts in this block contacts nothing, which no option of `ray.init` achieves."""
    with (
        # Ray would probe a route to the internet. It reads the variable for this only on import.
        patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False),
        # Even without a dashboard, the API server asks the metadata servers of three clouds where
        # it runs. The autoscaler and the log forwarder only cost time and memory.
        patch.multiple(Node, start_api_server=_skip, start_monitor=_skip, start_log_monitor=_skip),
    ):
        yield


def require_token() -> None:
    """Raise AuthenticationError without a token. `ray.init` would write one to the home folder."""
    ensure_token_if_auth_enabled(create_token_if_missing=False)


def forget_token() -> None:
    """Ray reads RAY_AUTH_TOKEN once in a process, and keeps it after `ray.shutdown`."""
    AuthenticationTokenLoader.instance().reset_cache()


class AutoscalerReport(NamedTuple):
    fixed: bool  # The nodes were started by hand, and Ray only watches them.
    launching: bool
    refused: set[str]  # The placement groups that no growth would make room for.
    failures: set[tuple[float, str]]  # When and why nodes could not be started, also long ago.


def autoscaler_report() -> AutoscalerReport:
    """What `ray status` prints. The public API knows only live nodes.

    The second autoscaler, which `ray up` and KubeRay start, reports to the GCS. The first, which
    a plain `ray start` runs, leaves JSON under a key. Before any report, all is false or empty.
    """
    gcs = worker.global_worker.gcs_client
    if text := gcs.internal_kv_get(ray_constants.DEBUG_AUTOSCALING_STATUS.encode()):
        first = json.loads(text).get("autoscaler_report", {})
        records = first.get("node_availability_summary", {}).get("node_availabilities", {})
        return AutoscalerReport(
            fixed=any(map(_READ_ONLY_TYPE.fullmatch, first.get("active_nodes", ()))),
            launching=bool(first.get("pending_nodes") or first.get("pending_launches")),
            refused=set(),
            failures={
                (record["last_checked_timestamp"], why["description"])
                for record in records.values()
                if (why := record["unavailable_node_information"])
            },
        )
    second = GetClusterStatusReply.FromString(gcs.get_cluster_status()).autoscaling_state
    return AutoscalerReport(
        fixed=False,
        launching=bool(second.pending_instances or second.pending_instance_requests),
        refused={r.details.partition(":")[0] for r in second.infeasible_gang_resource_requests},
        failures={
            (r.failed_ts, r.reason or f"{r.ray_node_type_name!r} failed; see the autoscaler's log.")
            for r in second.failed_instance_requests
        },
    )


def free_on_each_node() -> list[dict[str, float]]:
    """The public `available_resources` has only the sum over the nodes."""
    return list(state.available_resources_per_node().values())


def job_runtime_env() -> dict[str, Any]:
    """That of the submitted job, if this is one. The runtime context has it only after `init`."""
    return json.loads(os.environ.get("RAY_JOB_CONFIG_JSON_ENV_VAR", "{}")).get("runtime_env") or {}


def kill_trials(tune_controller: Any) -> None:
    """Tune leaves its actors working after Ctrl-C, and its own `cleanup` waits 5 s for them."""
    tune_controller._actor_manager.cleanup()


def torch_trainer(
    train: Callable[[], None], on_start: Callable[[Any], Any], embedded: bool, **options: Any
) -> Any:
    """`TorchTrainer(train, **options)`, without the actors that this job has no use for.

    No option turns off Ray Data's two actors or the placement group's cleaner, and they cost 8 s of
    CPU in each training (Ray 2.61: 2.6 s each, beside 13 s for the rest of a one-worker start).

    `on_start` is called in the controller with its handle, for `abort_training`.
    """
    from ray.train.torch import TorchTrainer
    from ray.train.v2._internal.execution.callback import ControllerCallback
    from ray.train.v2._internal.execution.scaling_policy import FixedScalingPolicy

    class OnStart(ControllerCallback):
        def after_controller_start(self, train_run_context: Any) -> None:
            on_start(ray.get_runtime_context().current_actor)

    class FixedScaling(FixedScalingPolicy):
        # The autoscaler sees the workers' placement group without these requests.
        after_controller_start = _maybe_send_resource_request = lambda *args: None

    class Trainer(TorchTrainer):
        def _create_default_callbacks(self) -> list[Any]:
            # The cleaner frees the CPUs of a killed controller, on a cluster that lives on.
            unused = ["DatasetsCallback", *["PlacementGroupCleanerCallback"] * embedded]
            # Ray Data, set up for the first, warns about its own defaults.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                callbacks = super()._create_default_callbacks()
            return [c for c in callbacks if type(c).__name__ not in unused] + [OnStart()]

        def _initialize_and_run_controller(self, **arguments: Any) -> Any:
            arguments["scaling_policy"] = FixedScaling(self.scaling_config)
            return super()._initialize_and_run_controller(**arguments)

    return Trainer(train, **options)


def abort_training(controller: Any) -> None:
    """Train's only public way to stop is its handler of Ctrl-C, which exits with status 0."""
    controller.abort.remote()


def _skip(*args: object, **kwargs: object) -> None:
    pass
