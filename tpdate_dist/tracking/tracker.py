"""Logging to MLflow, through a recorder process beside the driver.

The recorder imports MLflow and creates its database while the fit gets on with its work, keeps
MLflow's global settings out of the user's process, and ends open runs even if the driver is killed.
"""

import base64
import json
import os
import shutil
import subprocess
import sys
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tpdate_dist.interface.errors import Command, Option, warn
from tpdate_dist.interface.settings import without_credentials
from tpdate_dist.store import storage

ENVIRONMENT = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_MODEL_CATALOG_URI": ""}
# MLflow's own defaults retry a dead server for minutes.
_HTTP_LIMITS = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1", "MLFLOW_HTTP_REQUEST_TIMEOUT": "15"}
CLIENT_VARIABLES = {
    "PYTHONIOENCODING": "utf-8",
    # With no pool, SQLite's file is closed between calls. Windows cannot rename an open file.
    "MLFLOW_SQLALCHEMYSTORE_POOLCLASS": "NullPool",
}
_SECONDS_TO_FINISH = 180
_SECONDS_TO_ABORT = 15

Metric = tuple[str, float, int]
Recorder = subprocess.Popen[str]

_loading: list[Recorder] = []


class Tracker:
    """Sends messages to the recorder. It never raises: a failure gives one warning."""

    def __init__(self, recorder: Recorder | None = None, where: str = "") -> None:
        self._recorder, self._where = recorder, where

    def start(
        self,
        key: str,
        name: str,
        *,
        params: Mapping[str, Any] | None = None,
        tags: Mapping[str, Any] | None = None,
        parent: str | None = None,
    ) -> "TrackedRun":
        """Open the one MLflow run of `key`, as the child of the open run whose key is `parent`."""
        self.send("start", key=key, name=name, params=params or {}, tags=tags or {}, parent=parent)
        return TrackedRun(self, key)

    def send(self, action: str, **arguments: Any) -> None:
        if self._recorder is None or self._recorder.stdin is None:
            return
        try:
            print(json.dumps([action, arguments]), file=self._recorder.stdin, flush=True)
        except OSError:
            self._collect(_SECONDS_TO_ABORT)

    def close(self, status: str) -> None:
        """End every open run with `status`, and wait until all is written."""
        self.send("close", status=status)
        self._collect(_SECONDS_TO_ABORT if status == "KILLED" else _SECONDS_TO_FINISH)

    def _collect(self, seconds: float) -> None:
        recorder, self._recorder = self._recorder, None
        if recorder is None:
            return
        complaint = "it did not answer"
        try:
            with suppress(subprocess.TimeoutExpired):
                complaint = recorder.communicate(timeout=seconds)[0].strip()
        finally:
            recorder.kill()
            recorder.wait()
            for pipe in filter(None, (recorder.stdin, recorder.stdout)):
                with suppress(OSError):
                    pipe.close()
        if recorder.returncode:
            _warn(self._where, complaint)


@dataclass(frozen=True)
class TrackedRun:
    tracker: Tracker
    key: str

    def log(
        self,
        part: str,
        metrics: Iterable[Metric] = (),
        *,
        params: Mapping[str, Any] | None = None,
        files: Mapping[str, bytes] | None = None,
        version: str = "yes",
    ) -> None:
        """Log (name, value, step) triples in a batch, unless the `part` has this `version` now."""
        self.tracker.send(
            "log",
            key=self.key,
            part=part,
            version=version,
            metrics=[(name, float(value), int(step)) for name, value, step in metrics],
            params=params or {},
            files={name: base64.b64encode(data).decode() for name, data in (files or {}).items()},
        )

    def end(self, status: str = "FINISHED", tags: Mapping[str, Any] | None = None) -> None:
        self.tracker.send("end", key=self.key, status=status, tags=tags)


@contextmanager
def loading_recorder(uri: str | None, *, new_folder: bool = False) -> Iterator[None]:
    """Start the recorder of a later `open_tracker`. Until then it writes to no store.

    It imports MLflow, and for a `new_folder` makes a database, which together take two seconds. A
    command does this first of all, since its own imports leave every other core idle.
    """
    if uri == "none" or _loading:
        yield
        return
    _loading.append(recorder := _start_recorder())
    scratch = os.path.join(tempfile.gettempdir(), f"tpdate-mlflow-{uuid.uuid4().hex}")
    try:
        Tracker(recorder).send("load", scratch=scratch if new_folder and not uri else None)
        yield
    finally:
        with suppress(ValueError):  # It is no longer in the list if a tracker has taken it.
            _loading.remove(recorder)
            recorder.kill()
            recorder.communicate()
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def open_tracker(uri: str | None, root: str) -> Iterator[Tracker]:
    """Track at `uri`; nowhere if it is "none"; in SQLite under `root`/mlflow if it is None."""
    if uri == "none":
        yield Tracker()
        return
    with ExitStack() as stack:
        folder = storage.join(root, "mlflow")
        where = uri or folder
        if uri is None and storage.is_remote(folder):
            folder = stack.enter_context(_local_copy(folder))
        tracker, status = Tracker(_take_recorder(), where), "KILLED"
        try:
            tracker.send("connect", uri=uri, folder=folder)
            yield tracker
            status = "FINISHED"
        except Exception:
            status = "FAILED"
            raise
        finally:
            tracker.close(status)


def _take_recorder() -> Recorder:
    try:
        return _loading.pop()
    except IndexError:
        return _start_recorder()


def _start_recorder() -> Recorder:
    return subprocess.Popen(
        [sys.executable, "-P", str(Path(__file__).with_name("recorder.py"))],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        encoding="utf-8",
        env=_HTTP_LIMITS | os.environ | ENVIRONMENT | CLIENT_VARIABLES,
        start_new_session=True,  # It must outlive a Ctrl-C to record it.
    )


@contextmanager
def _local_copy(url: str) -> Iterator[str]:
    """SQLite cannot work in an object store, so it works on a copy that is then sent back."""
    fs, path = storage.filesystem(url)
    with tempfile.TemporaryDirectory(prefix="tpdate-mlflow-") as folder:
        database = Path(folder, "mlflow.db")
        if fs.exists(f"{path}/mlflow.db"):
            fs.get_file(f"{path}/mlflow.db", str(database))
        try:
            yield folder
        finally:
            try:
                for file in (database, *Path(folder, "artifacts").rglob("*")):
                    if file.is_file():
                        fs.put_file(str(file), f"{path}/{file.relative_to(folder).as_posix()}")
            except OSError as error:
                _warn(url, str(error))


def _warn(where: str, complaint: str) -> None:
    reason, _, remedy = complaint.partition("\n")
    remedy = remedy or f"Check {Option('tracking_uri')}"
    warn(
        without_credentials(
            f"MLflow at {where} could not be written to ({reason or 'its process ended'}). The "
            f"results do not depend on it. {remedy}, and run the same {Command()} again to "
            "record them."
        )
    )
