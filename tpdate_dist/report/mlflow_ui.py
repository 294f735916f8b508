"""Serving the MLflow store of a run, a sweep or a comparison on loopback."""

import json
import os
import shutil
import socket
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any
from urllib.parse import quote

import psutil

from tpdate_dist.execution.runtime.process import add_descendants, kill_with_descendants
from tpdate_dist.interface.errors import InputError, TpdateError
from tpdate_dist.store import storage
from tpdate_dist.store.manifest import COMPARISON, RUN, SWEEP
from tpdate_dist.tracking.recorder import Unusable, check_schema, point_artifacts_at, sqlite_file
from tpdate_dist.tracking.records import FOLDER_TAG
from tpdate_dist.tracking.tracker import ENVIRONMENT
from tpdate_dist.tuning.folder import BEST

_HOST = "127.0.0.1"
_SECONDS_TO_START = 180
_LATEST_RUN = """
    SELECT experiment_id, run_uuid FROM runs JOIN tags USING (run_uuid)
    WHERE key = ? AND value = ? AND lifecycle_stage = 'active'
    ORDER BY coalesce(end_time, 1e18) DESC
"""
# Scores of the model and its final loss. The baselines' and the stages' figures have a slash.
_METRICS = """
    SELECT DISTINCT key FROM latest_metrics JOIN runs USING (run_uuid)
    WHERE experiment_id = ? AND key NOT LIKE '%/%' ORDER BY key = 'loss', key
"""


@dataclass(frozen=True)
class Page:
    """`server` is None if the folder was logged to a server of the user's, which `url` names."""

    url: str
    server: subprocess.Popen[bytes] | None = None


@contextmanager
def open_page(root: str, port: int = 0) -> Iterator[Page]:
    """MLflow's page of the runs of the folder `root`. Port 0 is any free one."""
    root, manifest = _logged_folder(root)
    uri = (manifest.get("settings") or {}).get("tracking_uri") or ""
    if uri.startswith(("http://", "https://")):
        yield Page(quote(uri, safe=":/[]%"))
        return
    # The server imports from its working folder, so that must not be someone else's.
    with tempfile.TemporaryDirectory(prefix="tpdate-ui-") as name:
        work = Path(name)
        database = _database(root, uri, work)
        try:
            check_schema(database)
        except Unusable as error:
            raise InputError("{} cannot be shown: {}. {}.".format(root, *error.args)) from None
        page = _runs_page(database, root, manifest)
        try:
            (work / "mlflow.db").symlink_to(database)
        except OSError:  # On Windows, links need a privilege.
            shutil.copyfile(database, work / "mlflow.db")
        port = _free_port(port)
        with _server(work, port) as server:
            yield Page(f"http://{_HOST}:{port}/#/{page}", server)


def _logged_folder(root: str) -> tuple[str, dict[str, Any]]:
    """The best run of a sweep has no MLflow run of its own, so it stands for the sweep."""
    parent, _, name = root.rpartition("/")
    if name == BEST and SWEEP.exists(parent):
        root = parent
    return root, next((m for m in (SWEEP, COMPARISON) if m.exists(root)), RUN).read(root)


def _database(root: str, uri: str, work: Path) -> Path:
    """The SQLite file to serve: in place if possible, so that a running sweep can be followed."""
    if uri.startswith("sqlite:///"):
        return sqlite_file(uri)
    if uri not in ("", "none"):
        raise InputError(f"{root} was logged to {uri}. Serve that with `mlflow server`.")
    url = storage.join(root, "mlflow")
    if not storage.exists(storage.join(url, "mlflow.db")):
        raise InputError(
            f"{root} has no MLflow records. Run its command again, without --tracking-uri none."
        )
    folder = Path(url)
    if storage.is_remote(url) or not all(os.access(p, os.W_OK) for p in (url, f"{url}/mlflow.db")):
        fs, path = storage.filesystem(url)
        folder = work / "copy"
        for file in fs.find(path):
            target = folder / file[len(path) :].lstrip("/")
            if target.resolve().is_relative_to(folder.resolve()):
                target.parent.mkdir(parents=True, exist_ok=True)
                target.write_bytes(fs.cat_file(file))
    try:
        point_artifacts_at(folder)
    except sqlite3.Error as error:
        raise InputError(f"{url}/mlflow.db cannot be used ({error}).") from error
    return folder / "mlflow.db"


def _runs_page(database: Path, root: str, manifest: dict[str, Any]) -> str:
    """The table of the runs. MLflow shows metrics there only in a saved view, so this saves one."""
    folder_id = str(manifest["id"])
    with (
        suppress(sqlite3.Error, StopIteration),
        closing(sqlite3.connect(f"{database.as_uri()}?mode=rw", uri=True)) as store,
    ):
        experiment, run = next(store.execute(_LATEST_RUN, [FOLDER_TAG, folder_id]))
        page = f"experiments/{quote(str(experiment), safe='')}/runs?workflowType=machine_learning"
        columns = [f"metrics.`{name}`" for (name,) in store.execute(_METRICS, [experiment])]
        columns += [f"params.`{name}`" for name in ("eta", "lam", "method", "seed")]
        view: dict[str, Any] = {"selectedColumns": columns}
        view["searchFilter"] = f"tags.`{FOLDER_TAG}` = '{folder_id}'"
        if objective := manifest.get("options", {}).get("objective"):
            # In MLflow's own order, a sweep's trials are folded away under their parent.
            view |= {"orderByKey": f"metrics.`{objective}`", "orderByAsc": True}
            view["searchFilter"] = f"tags.`mlflow.parentRunId` = '{run}'"
        with suppress(sqlite3.Error), store:
            store.execute(
                "REPLACE INTO experiment_tags (key, value, experiment_id) VALUES (?, ?, ?)",
                ["mlflow.sharedViewState.tpdate", json.dumps(view), experiment],
            )
            page += "&viewStateShareKey=tpdate"
        return page
    raise InputError(f"{database} has no record of {root}. Run its command again to log it.")


def _free_port(port: int) -> int:
    try:
        with socket.create_server((_HOST, port)) as probe:
            return int(probe.getsockname()[1])
    except (OSError, OverflowError) as error:
        raise InputError(f"--port {port} cannot be used ({error}). Give another.") from error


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
