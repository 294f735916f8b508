"""Serving the MLflow store of a run, a sweep or a comparison on loopback."""

import json
import math
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import chdir, closing, contextmanager, suppress
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any
from urllib.parse import quote

import psutil

from tpdate_dist.execution.runtime.process import add_descendants, kill_with_descendants
from tpdate_dist.interface.errors import InputError, Option, TpdateError
from tpdate_dist.store import storage
from tpdate_dist.tracking.recorder import artifacts_of, complaint, sqlite_file
from tpdate_dist.tracking.records import FOLDER_TAG
from tpdate_dist.tracking.tracker import CLIENT_VARIABLES, ENVIRONMENT

_HOST = "127.0.0.1"
_SECONDS_TO_START = 180
_PARENT = "mlflow.parentRunId"
_MOST_RUNS = 50_000  # MLflow gives no more in one search.


@dataclass(frozen=True)
class Page:
    """`server` is None if the folder was logged to a server of the user's, which `url` names."""

    url: str
    server: subprocess.Popen[bytes] | None = None


@contextmanager
def open_page(root: str, manifest: dict[str, Any], port: int = 0) -> Iterator[Page]:
    """MLflow's page of the runs of the folder `root`. Port 0 is any free one."""
    uri = (manifest.get("settings") or {}).get("tracking_uri") or "none"
    if uri.startswith(("http://", "https://")):
        yield Page(quote(uri, safe=":/[]%"))
        return
    if uri != "none" and not uri.startswith("sqlite:///"):
        raise InputError(f"{root} was logged to {uri}. Serve that with `mlflow server`.")
    embedded = storage.join(root, "mlflow") if uri == "none" else None
    database = storage.join(embedded, "mlflow.db") if embedded else str(sqlite_file(uri))
    if not storage.exists(database):
        raise InputError(
            f"{root} has no MLflow records. Run its command again, without "
            f"{Option('tracking_uri', 'none')}."
        )
    # The server imports from its working folder, so that must not be someone else's.
    with tempfile.TemporaryDirectory(prefix="tpdate-ui-") as name:
        with chdir(work := Path(name)):
            _lay_store(database, embedded, str(manifest["id"]), work)
            page = _runs_page(_client(work / "mlflow.db"), manifest)
        port = _free_port(port)
        with _server(work, port) as server:
            yield Page(f"http://{_HOST}:{port}/#/{page}", server)


def _lay_store(database: str, embedded: str | None, folder_id: str, work: Path) -> None:
    """Make `work`/mlflow.db the store to serve. `embedded` is its folder, if that is the run's own.

    Where possible it is a link to the `database`, so that a running sweep can be followed. A copy
    is examined first, since MLflow adds its tables to any database that it opens.
    """
    copy, served = work / "copy.db", work / "mlflow.db"
    copy.write_bytes(storage.read_bytes(database))
    try:
        source = _client(copy)
        latest, runs = _records(source, folder_id)
    except Exception as error:
        said = ". ".join(line.partition("\n")[0] for line in complaint(error))
        raise InputError(f"{database} cannot be shown: {said}.") from error
    if latest is None:
        raise InputError(
            f"{database} has no record of this folder. Run its command again to log it."
        )
    if embedded and not all(_is_in(embedded, run.info) for run in runs):
        _log_again(source, runs, embedded, work)
        return
    if all(os.access(path, os.W_OK) for path in (database, os.path.dirname(database))):
        with suppress(OSError):  # On Windows, links need a privilege.
            served.symlink_to(database)
    if not served.exists():
        shutil.copyfile(copy, served)


def _client(database: Path) -> Any:
    os.environ.update(ENVIRONMENT | CLIENT_VARIABLES)
    from mlflow import MlflowClient

    return MlflowClient(f"sqlite:///{database}")


def _records(client: Any, folder_id: str) -> tuple[Any, list[Any]]:
    """The folder's latest run, or None, and all runs of that one's experiment, oldest first."""
    experiments = [experiment.experiment_id for experiment in client.search_experiments()]
    own = client.search_runs(experiments, f"tags.`{FOLDER_TAG}` = '{folder_id}'")
    if not own:
        return None, []
    latest = max(own, key=lambda run: run.info.end_time or math.inf)
    return latest, client.search_runs([latest.info.experiment_id], max_results=_MOST_RUNS)[::-1]


def _is_in(folder: str, run: Any) -> bool:
    """Whether MLflow looks for the run's files in this folder. It keeps their absolute path."""
    if storage.is_remote(folder):
        return False
    return bool(run.artifact_uri == artifacts_of(Path(folder), run.run_id).as_uri())


def _log_again(source: Any, runs: list[Any], folder: str, work: Path) -> None:
    """MLflow cannot be told that files have moved, so a moved folder's runs go to a new store."""
    from mlflow.entities import Param

    target, (fs, path) = _client(work / "mlflow.db"), storage.filesystem(folder)
    name = source.get_experiment(runs[0].info.experiment_id).name
    experiment = target.create_experiment(f"{name} (copy)", (work / "artifacts").as_uri())
    ids: dict[str, str] = {}
    for run in runs:
        info, tags = run.info, dict(run.data.tags)
        if _PARENT in tags:
            tags[_PARENT] = ids.get(tags[_PARENT], "")
        new = ids[info.run_id] = target.create_run(experiment, info.start_time, tags).info.run_id
        metrics = [
            m for key in run.data.metrics for m in source.get_metric_history(info.run_id, key)
        ]
        target.log_batch(new, metrics, [Param(*item) for item in run.data.params.items()])
        target.set_terminated(new, info.status, info.end_time)
        for file in fs.find(artifacts_of(Path(path), Path(info.run_id).name).as_posix()):
            artifacts_of(work, new).mkdir(parents=True, exist_ok=True)
            (artifacts_of(work, new) / Path(file).name).write_bytes(fs.cat_file(file))


def _runs_page(client: Any, manifest: dict[str, Any]) -> str:
    """The table of the runs. MLflow shows metrics there only in a saved view, so this saves one."""
    latest, runs = _records(client, str(manifest["id"]))
    # The model's scores, then its final loss. The baselines' and the stages' figures have a slash.
    names = {name for run in runs for name in run.data.metrics if "/" not in name}
    columns = [f"metrics.`{name}`" for name in sorted(names, key=lambda n: (n == "loss", n))]
    columns += [f"params.`{name}`" for name in ("eta", "lam", "method", "seed")]
    view: dict[str, Any] = {"selectedColumns": columns}
    view["searchFilter"] = f"tags.`{FOLDER_TAG}` = '{manifest['id']}'"
    if objective := manifest.get("options", {}).get("objective"):
        # In MLflow's own order, a sweep's trials are folded away under their parent.
        view |= {"orderByKey": f"metrics.`{objective}`", "orderByAsc": True}
        view["searchFilter"] = f"tags.`{_PARENT}` = '{latest.info.run_id}'"
    experiment = latest.info.experiment_id
    client.set_experiment_tag(experiment, "mlflow.sharedViewState.tpdate", json.dumps(view))
    page = f"experiments/{quote(experiment, safe='')}/runs"
    return f"{page}?workflowType=machine_learning&viewStateShareKey=tpdate"


def _free_port(port: int) -> int:
    try:
        with socket.create_server((_HOST, port)) as probe:
            return int(probe.getsockname()[1])
    except (OSError, OverflowError) as error:
        raise InputError(
            f"{Option('port', port)} cannot be used ({error}). Give another."
        ) from error


@contextmanager
def _server(work: Path, port: int) -> Iterator[subprocess.Popen[bytes]]:
    command = [sys.executable, "-P", "-m", "mlflow", "server", "--host", _HOST, "--port", str(port)]
    command += ["--backend-store-uri", "sqlite:///mlflow.db", "--workers", "1"]
    # Settings for the user's own server, such as the hosts that it allows, are not meant for this.
    variables = {name: value for name, value in os.environ.items() if "MLFLOW_" not in name}
    variables |= ENVIRONMENT | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    log = work / "server.log"
    with (
        log.open("wb") as output,
        subprocess.Popen(command, cwd=work, env=variables, stdout=output, stderr=output) as server,
    ):
        family = [psutil.Process(server.pid)]
        try:
            deadline = time.monotonic() + _SECONDS_TO_START
            while not _answers(port):
                if server.poll() is not None or time.monotonic() > deadline:
                    said = log.read_text(errors="replace")[-600:]
                    raise TpdateError(f"MLflow's server did not start. It said:\n{said}")
                time.sleep(0.2)
            add_descendants(family)
            yield server
        finally:
            kill_with_descendants(family)


def _answers(port: int) -> bool:
    with suppress(OSError, HTTPException), closing(HTTPConnection(_HOST, port, 5)) as connection:
        connection.request("GET", "/health")
        return connection.getresponse().status == 200
    return False
