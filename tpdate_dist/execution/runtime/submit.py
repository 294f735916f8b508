"""Sending a job file to a cluster through the Ray Jobs API."""

import asyncio
import logging
import os
import shlex
import shutil
import sys
import tempfile
import time
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from aiohttp import ClientError
from ray.exceptions import AuthenticationError
from ray.job_submission import JobStatus, JobSubmissionClient

from tpdate_dist.execution import ray_internals
from tpdate_dist.execution.runtime import job_setup
from tpdate_dist.execution.runtime.process import environment, silenced
from tpdate_dist.execution.runtime.remote import PACKAGE, TOKEN_REMEDY
from tpdate_dist.execution.runtime.session import WORKER_VARIABLES
from tpdate_dist.interface.errors import InputError, TpdateError

_log = logging.getLogger("tpdate_dist")
_CLIENT_LOGGERS = ("ray.dashboard.modules.dashboard_sdk", "ray.dashboard.modules.job.sdk")
_JOB_VARIABLES = {
    "PYTHONUNBUFFERED": "1",
    ray_internals.SETUP_HOOK_VARIABLE: f"{job_setup.__name__}.set_up",
}


def submit(
    path: Path, address: str, arguments: Sequence[str], *, modules: bool, wait: bool = True
) -> int:
    """`tpdate run PATH ARGUMENTS` on the cluster whose dashboard is at `address`.

    With `modules`, the Python code beside the job file goes along. Prints the job's id and, with
    `wait`, its output. Returns the job's exit status; without `wait`, 0 means it was accepted.
    """
    url = _dashboard_url(address)
    with silenced(*_CLIENT_LOGGERS, ray_internals.UPLOAD_LOGGER):
        client = _connect(url)
        job = _send(client, path, arguments, modules)
        print(job, flush=True)
        later = f"`ray job logs --follow --address {url} {job}` follows it; `ray job stop` ends it."
        _log.info("Submitted %s. It runs on without this command: %s", path.name, later)
        if not wait:
            return 0
        try:
            asyncio.run(_print_logs(client, job))
            return _exit_status(client, job)
        except KeyboardInterrupt:
            _log.warning("Interrupted. The job runs on: %s", later)
            return 130
        except (ClientError, OSError, RuntimeError) as error:
            raise TpdateError(
                f"Lost the cluster at {url} ({error}). The job may still be running: {later}"
            ) from error


def _dashboard_url(address: str) -> str:
    url = address if "://" in address else f"http://{address}"
    if not url.startswith(("http://", "https://")):
        raise InputError(
            f"--address is {address!r}. Give the cluster's dashboard, such as http://127.0.0.1:8265."
        )
    return url.rstrip("/")


def _connect(url: str) -> Any:
    try:
        # These variables would win over the argument.
        with environment({"RAY_ADDRESS": url, "RAY_API_SERVER_ADDRESS": url}):
            client = JobSubmissionClient(url)
        # The version that the client has asked for is told to anyone; this needs the token.
        client.list_jobs()
    except AuthenticationError as error:
        raise InputError(f"No valid token for the cluster at {url}. {TOKEN_REMEDY}") from error
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"No Ray dashboard answers at {url} ({error}). Give the dashboard's port, usually "
            "8265, through a tunnel if it listens only on the head node."
        ) from error
    return client


def _send(client: Any, job_file: Path, arguments: Sequence[str], modules: bool) -> str:
    name = f"tpdate-{uuid.uuid4().hex[:8]}"
    words = shlex.join([job_file.name, *arguments])
    variables = WORKER_VARIABLES | _JOB_VARIABLES
    if experiment := os.environ.get("MLFLOW_EXPERIMENT_NAME"):
        variables["MLFLOW_EXPERIMENT_NAME"] = experiment
    with tempfile.TemporaryDirectory() as folder:
        shutil.copyfile(job_file, Path(folder, job_file.name))
        if modules:
            _copy_modules(job_file.parent, Path(folder))
        try:
            client.submit_job(
                submission_id=name,
                entrypoint=f'python -m tpdate_dist run "${job_setup.FOLDER}"/{words}',
                runtime_env={
                    "working_dir": folder,
                    "py_modules": [str(PACKAGE)],
                    "env_vars": variables,
                },
                metadata={"job_file": job_file.name},
            )
        except (OSError, RuntimeError) as error:
            raise TpdateError(f"The cluster did not take {job_file}: {error}") from error
    return name


def _copy_modules(home: Path, folder: Path) -> None:
    """Only Python code: data stays where it is."""
    files = list(home.glob("*.py"))
    for marker in home.glob("*/__init__.py"):
        if marker.parent.name != PACKAGE.name:
            files += marker.parent.rglob("*.py")
    for file in files:
        copy = folder / file.relative_to(home)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, copy)


async def _print_logs(client: Any, job: str) -> None:
    async for text in client.tail_job_logs(job):
        sys.stdout.write(text)
        sys.stdout.flush()


def _exit_status(client: Any, job: str) -> int:
    # The log can end a moment before the status changes.
    while not (info := client.get_job_info(job)).status.is_terminal():
        time.sleep(0.5)
    if info.status == JobStatus.SUCCEEDED:
        return 0
    if info.driver_exit_code not in (1, 2):
        # It was stopped, killed or never started, so its own output does not say why.
        _log.warning("Job %s: %s. %s", job, info.status.value.lower(), info.message)
    return 2 if info.driver_exit_code == 2 else 1
