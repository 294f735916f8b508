"""The driver's side of a Ray Train run."""

import sys
import threading
import time
import uuid
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from typing import Any

import ray
from pyarrow.fs import FSSpecHandler, PyFileSystem
from ray.exceptions import RayActorError, RayError
from ray.train import ControllerError, FailureConfig, RunConfig, ScalingConfig, TrainingFailedError

from tpdate_dist.execution import ray_internals
from tpdate_dist.execution.runtime import capacity
from tpdate_dist.execution.runtime.process import environment
from tpdate_dist.execution.training.backend import OwnRendezvous
from tpdate_dist.execution.training.job import TrainJob
from tpdate_dist.execution.training.messages import MessageQueue
from tpdate_dist.execution.training.worker import train_worker
from tpdate_dist.flow.field import Trained
from tpdate_dist.interface.errors import Command, TpdateError
from tpdate_dist.interface.progress import Update
from tpdate_dist.store import storage
from tpdate_dist.units import slot

_RESTARTS = 3
_POLL_SECONDS = 0.05
_END_SECONDS = 10
# A controller that is killed leaves its CPUs taken. So a job that goes on waits long for it to
# abort, and one that has failed or been interrupted only briefly.
_ABORT_SECONDS, _HURRIED_ABORT_SECONDS = 180, 15
_VARIABLES = {
    "RAY_TRAIN_HEALTH_CHECK_INTERVAL_S": "0.2",
    # Workers that find no CPUs in this time give way to a single one.
    "RAY_TRAIN_WORKER_GROUP_START_TIMEOUT_S": "45",
    "RAY_CHDIR_TO_TRIAL_DIR": "0",
}
# One more process, for spot instances that are not there.
_EMBEDDED_VARIABLES = {"RAY_TRAIN_ENABLE_PREEMPTION_WATCHER": "0"}
_setting_variables = threading.Lock()


def train_together(
    job: TrainJob,
    number: int,
    use_gpu: bool,
    embedded: bool,
    planned: threading.Event,
    patience: float,
) -> Trained | None:
    """Train a network on as many workers as this unit is wide, once it is `planned`.

    None means that the workers could not be had, or had held their CPUs for `patience` seconds
    without a plan, which may be waiting for those very CPUs.
    """
    workers, resource = slot().width, "GPU" if use_gpu else "CPU"
    if capacity.room(workers).cpus < workers or capacity.free(resource) < workers:
        return None
    here = {"ray.io/node-id": ray.get_runtime_context().get_node_id()}
    actor = ray.remote(num_cpus=0, scheduling_strategy="DEFAULT", label_selector=here)(MessageQueue)
    queue = actor.remote()
    filesystem, path = storage.filesystem(job.scratch)
    trainer = ray_internals.torch_trainer(
        partial(train_worker, job, number, use_gpu, queue),
        lambda controller: queue.set_controller.remote(controller),
        embedded,
        torch_config=OwnRendezvous(),
        scaling_config=ScalingConfig(
            num_workers=workers, use_gpu=use_gpu, resources_per_worker={"CPU": 1, resource: 1}
        ),
        run_config=RunConfig(
            name=f"train-{uuid.uuid4().hex[:8]}",
            storage_path=path,
            # Arrow's own S3 client would not share fsspec's credentials and endpoint.
            storage_filesystem=PyFileSystem(FSSpecHandler(filesystem)),
            failure_config=FailureConfig(max_failures=_RESTARTS, controller_failure_limit=0),
        ),
    )
    # On the main thread, `fit` would take over Ctrl-C and turn it into exit status 0.
    with ThreadPoolExecutor(1) as thread:
        # The variables are the whole process's, and are read until the controller has started.
        with (
            _setting_variables,
            environment(_VARIABLES | (_EMBEDDED_VARIABLES if embedded else {})),
        ):
            fitting = thread.submit(trainer.fit)
            while not fitting.done() and not ray.get(queue.controller.remote()):
                wait([fitting], _POLL_SECONDS)
        try:
            return _follow(fitting, queue, planned, time.monotonic() + patience)
        except ControllerError:
            return None
        except (TrainingFailedError, RayError) as error:
            raise TpdateError(
                f"Training failed, and up to {_RESTARTS} restarts did not help. The same "
                f"{Command()} resumes from the last checkpoint. Ray says:\n{error}"
            ) from error
        finally:
            _stop(fitting, queue, _HURRIED_ABORT_SECONDS if sys.exception() else _ABORT_SECONDS)


def _follow(
    fitting: Future[Any], queue: Any, planned: threading.Event, deadline: float
) -> Trained | None:
    """Pass on the workers' messages until the result is there."""
    opened = False
    while True:
        if not opened and (opened := planned.is_set()):
            queue.open.remote()
        if not opened and time.monotonic() > deadline:
            return None
        ended, _ = wait([fitting], _POLL_SECONDS)
        for message in map(ray.cloudpickle.loads, ray.get(queue.drain.remote())):
            if isinstance(message, BaseException):
                raise message
            if not isinstance(message, Update):
                wait([fitting], _END_SECONDS)
                return message
            slot().progress(message)
        if ended:
            fitting.result()
            raise TpdateError(
                f"Training was aborted on the cluster. The same {Command()} resumes it."
            )
        slot().check()


def _stop(fitting: Future[Any], queue: Any, seconds: float) -> None:
    """End the controller, if it is still running. Only an abort also frees its CPUs."""
    with suppress(RayActorError):
        while not fitting.done():
            if controller := ray.get(queue.controller.remote()):
                ray_internals.abort_training(controller)
                # It cannot answer while it waits for its workers to start.
                wait([fitting], seconds)
                ray.kill(controller)
            wait([fitting], _POLL_SECONDS)
    ray.kill(queue)
