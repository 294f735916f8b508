"""The process that talks to MLflow. It reads one JSON message a line; see `tracker`.

It is run as a script, and imports nothing from the package. On failure it prints the reason,
and on a second line the remedy, if it knows one.
"""

import base64
import gc
import json
import os
import queue
import re
import shutil
import sqlite3
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack, chdir, closing, suppress
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import filelock

EXPERIMENT = "tpdate"
# MLflow imports these if it finds them, for models and data sets. Its client works without them.
_UNNEEDED = ("numpy", "pandas", "pyarrow", "scipy")


class Unusable(Exception):
    """Its arguments are the reason and the remedy."""


class Recorder:
    """Each method is one kind of message."""

    def __init__(self, stack: ExitStack) -> None:
        self.stack = stack
        self.open: dict[str, str] = {}
        self.blank = b""

    def load(self, scratch: str | None = None) -> None:
        """The slow part of connecting, which can be done before it is known where to.

        Given a `scratch` folder, it also makes the blank database that a new run folder will get.
        """
        hidden = [name for name in _UNNEEDED if name not in sys.modules]
        sys.modules.update(dict.fromkeys(hidden))  # None there makes an import fail.
        import_module("mlflow")
        for name in hidden:
            del sys.modules[name]
        if scratch:
            os.mkdir(scratch, 0o700)
            with chdir(scratch):
                self.blank = _create(Path(scratch, "blank.db")).read_bytes()
            shutil.rmtree(scratch)

    def connect(self, uri: str | None, folder: str) -> None:
        self.load()
        from mlflow import MlflowClient

        artifacts = None
        if uri is None:
            uri, artifacts = self._embed(Path(folder)), Path(folder, "artifacts")
        elif uri.startswith("sqlite:///"):
            database = sqlite_file(uri)
            _create(database)
            artifacts = database.parent / "mlartifacts"
        elif not uri.startswith(("http", "databricks")) and "://" not in folder:
            artifacts = Path(folder, "artifacts")
        self.client = MlflowClient(uri)
        self.experiment = self._experiment(artifacts.as_uri() if artifacts else None)

    def _experiment(self, artifacts: str | None) -> str:
        """A deleted experiment keeps its name and takes no runs, so the default name moves on."""
        chosen = os.environ.get("MLFLOW_EXPERIMENT_NAME")
        name, number = chosen or EXPERIMENT, 1
        while found := self.client.get_experiment_by_name(name):
            if found.lifecycle_stage == "active":
                return str(found.experiment_id)
            if chosen:
                remedy = "Restore it, or set MLFLOW_EXPERIMENT_NAME to another name"
                raise Unusable(f"the experiment {chosen!r} was deleted", remedy)
            number += 1
            name = f"{EXPERIMENT}-{number}"
        return str(self.client.create_experiment(name, artifacts))

    def _embed(self, folder: Path) -> str:
        """Ready the database of a run folder, which may have been moved since it was made."""
        folder.mkdir(parents=True, exist_ok=True)
        # The recorder of a killed fit may still be closing its run.
        self.stack.enter_context(filelock.FileLock(folder / ".lock", timeout=60))
        # A relative name needs no escaping, whatever characters the folder's path has.
        os.chdir(folder)
        _create(Path("mlflow.db"), self.blank)
        point_artifacts_at(folder)
        return "sqlite:///mlflow.db"

    def start(
        self, key: str, name: str, params: dict[str, Any], tags: dict[str, Any], parent: str | None
    ) -> None:
        if parent:
            tags["mlflow.parentRunId"] = self.open[parent]
        if not re.fullmatch(r"[\w-]+", key):
            raise ValueError(f"{key!r} is not a run key")
        if earlier := self.client.search_runs([self.experiment], f"tags.`tpdate.key` = '{key}'"):
            self.open[key] = earlier[0].info.run_id
            self.client.update_run(self.open[key], status="RUNNING")
            if not parent:
                self._end_orphans(self.open[key])
        else:
            run = self.client.create_run(self.experiment, tags={"tpdate.key": key}, run_name=name)
            self.open[key] = run.info.run_id
        self._write(self.client.get_run(self.open[key]), [], params, tags)

    def log(
        self, key: str, part: str, metrics: list[Any], params: dict[str, Any], files: dict[str, str]
    ) -> None:
        run, mark = self.client.get_run(self.open[key]), f"tpdate.logged.{part}"
        if mark in run.data.tags:
            return
        if files:
            with tempfile.TemporaryDirectory() as folder:
                for name, content in files.items():
                    Path(folder, name).write_bytes(base64.b64decode(content))
                self.client.log_artifacts(run.info.run_id, folder)
        self._write(run, metrics, params, {})
        self.client.set_tag(run.info.run_id, mark, "yes")

    def end(self, key: str, status: str, tags: dict[str, Any] | None = None) -> None:
        for name, value in (tags or {}).items():
            self.client.set_tag(self.open[key], name, value)
        self.client.set_terminated(self.open[key], status)
        del self.open[key]

    def close(self, status: str) -> None:
        for key in reversed(list(self.open)):
            self.end(key, status)

    def _end_orphans(self, parent: str) -> None:
        """Children are left running only if their recorder was killed along with the driver."""
        running = f"tags.`mlflow.parentRunId` = '{parent}' AND attributes.status = 'RUNNING'"
        for child in self.client.search_runs([self.experiment], running):
            self.client.set_terminated(child.info.run_id, "KILLED")

    def _write(
        self, run: Any, metrics: list[Any], params: dict[str, Any], tags: dict[str, Any]
    ) -> None:
        from mlflow.entities import Metric, Param, RunTag

        now = int(time.time() * 1000)
        # MLflow refuses to change a parameter, and a resumed fit may spell one differently.
        new = {_name(k): str(v) for k, v in params.items() if _name(k) not in run.data.params}
        self.client.log_batch(
            run.info.run_id,
            [Metric(_name(name), value, now, step) for name, value, step in metrics],
            [Param(name, value) for name, value in new.items()],
            [RunTag(name, str(value)) for name, value in tags.items()],
        )


def _create(database: Path, blank: bytes = b"") -> Path:
    """All at once, because MLflow cannot open a database whose creation was interrupted."""
    from mlflow import MlflowClient

    if database.exists():
        check_schema(database)
        return database
    database.parent.mkdir(parents=True, exist_ok=True)
    draft = database.with_name(f"{database.name}.{os.getpid()}.partial")
    try:
        if blank:
            draft.write_bytes(blank)
        else:
            MlflowClient(f"sqlite:///{draft}").search_experiments()
        if not database.exists():
            os.replace(draft, database)
    finally:
        draft.unlink(missing_ok=True)
    return database


def check_schema(database: Path) -> None:
    """MLflow calls a newer schema out of date, and advises an upgrade of it that cannot work."""
    try:
        with closing(sqlite3.connect(f"{database.absolute().as_uri()}?mode=ro", uri=True)) as store:
            (revision,) = store.execute("SELECT version_num FROM alembic_version").fetchone()
    except (sqlite3.Error, TypeError):
        return
    package = Path(str(getattr(find_spec("mlflow"), "origin", ""))).parent
    known = [file.read_bytes() for file in package.glob("store/db_migrations/versions/*.py")]
    if known and not any(revision.encode() in text for text in known):
        raise Unusable(
            f"its database is from a newer MLflow than this one, {version('mlflow')}",
            "Upgrade with `pip install --upgrade mlflow`",
        )


def sqlite_file(uri: str) -> Path:
    return Path(uri.removeprefix("sqlite:///").partition("?")[0]).absolute()


def point_artifacts_at(folder: Path) -> None:
    """MLflow stores absolute paths. Make those in `folder`/mlflow.db name the folder as it is."""
    artifacts = (folder / "artifacts").as_uri()
    with closing(sqlite3.connect(folder / "mlflow.db")) as database, database:
        database.execute("UPDATE experiments SET artifact_location = ?", [artifacts])
        database.execute(
            "UPDATE runs SET artifact_uri = ? || '/' || run_uuid || '/artifacts'", [artifacts]
        )


def _name(text: str) -> str:
    return re.sub(r"[^\w\-/]", "_", text)[:250]


def _listen(messages: queue.Queue[tuple[str, dict[str, Any]]]) -> None:
    """Drain the pipe at once, so that the driver never waits for MLflow."""
    # A file of its own: Python aborts at exit if a thread is still reading sys.stdin.
    with open(os.dup(0)) as pipe, suppress(ValueError):
        for line in pipe:
            messages.put(json.loads(line))
    messages.put(("close", {"status": "KILLED"}))


def _complaint(error: Exception) -> Sequence[str]:
    """The reason, and the remedy unless that is to check the address."""
    if isinstance(error, Unusable):
        return error.args
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, ImportError | AttributeError):
            return [
                f"MLflow does not work with the libraries installed beside it: {cause}",
                "Upgrade with `pip install --upgrade mlflow`",
            ]
        cause = cause.__cause__ or cause.__context__
    return [str(error)]


def main() -> int:
    gc.set_threshold(200_000)  # By default, a fifth of MLflow's import goes to collecting garbage.
    messages: queue.Queue[tuple[str, dict[str, Any]]] = queue.Queue()
    threading.Thread(target=_listen, args=[messages], daemon=True).start()
    with ExitStack() as stack:
        recorder, action = Recorder(stack), ""
        try:
            while action != "close":
                action, arguments = messages.get()
                getattr(recorder, action)(**arguments)
        except Exception as error:
            for line in _complaint(error):
                print(" ".join(line.split())[:400])
            with suppress(Exception):
                recorder.close("FAILED")
            return 1
    return 0


if __name__ == "__main__":
    status = main()
    sys.stdout.flush()
    os._exit(status)  # All is written, and the driver would wait for Python to clean up.
