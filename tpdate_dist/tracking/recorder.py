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
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack, chdir, suppress
from importlib import import_module
from importlib.metadata import version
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
        # The folder of the store, if that is the run folder's own.
        self.embedded: Path | None = None

    def load(self, scratch: str | None = None) -> None:
        """The slow part of connecting, which can be done before it is known where to.

        Given a `scratch` folder, it also makes the blank database that a new run folder will get.
        """
        hidden: dict[str, Any] = {name: None for name in _UNNEEDED if name not in sys.modules}
        sys.modules.update(hidden)  # None there makes an import fail.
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
        """Ready the database of a run folder."""
        folder.mkdir(parents=True, exist_ok=True)
        # The recorder of a killed fit may still be closing its run.
        self.stack.enter_context(filelock.FileLock(folder / ".lock", timeout=60))
        # A relative name needs no escaping, whatever characters the folder's path has.
        os.chdir(folder)
        _create(Path("mlflow.db"), self.blank)
        self.embedded = folder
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
        self,
        key: str,
        part: str,
        version: str,
        metrics: list[Any],
        params: dict[str, Any],
        files: dict[str, str],
    ) -> None:
        run, mark = self.client.get_run(self.open[key]), f"tpdate.logged.{part}"
        if run.data.tags.get(mark) == version:
            return
        for name, content in files.items():
            self._keep(run.info.run_id, name, base64.b64decode(content))
        self._write(run, metrics, params, {})
        self.client.set_tag(run.info.run_id, mark, version)

    def end(self, key: str, status: str, tags: dict[str, Any] | None = None) -> None:
        for name, value in (tags or {}).items():
            self.client.set_tag(self.open[key], name, value)
        self.client.set_terminated(self.open[key], status)
        del self.open[key]

    def close(self, status: str) -> None:
        for key in reversed(list(self.open)):
            self.end(key, status)

    def _keep(self, run_id: str, name: str, content: bytes) -> None:
        """MLflow would write the files of a moved folder to where that folder used to be."""
        with tempfile.TemporaryDirectory() as scratch:
            folder = artifacts_of(self.embedded, run_id) if self.embedded else Path(scratch)
            folder.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
            if not self.embedded:
                self.client.log_artifact(run_id, str(folder / name))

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


def sqlite_file(uri: str) -> Path:
    return Path(uri.removeprefix("sqlite:///").partition("?")[0]).absolute()


def artifacts_of(folder: Path, run_id: str) -> Path:
    """Where MLflow keeps the files of a run, in the store of a run folder."""
    return folder / "artifacts" / run_id / "artifacts"


def _name(text: str) -> str:
    return re.sub(r"[^\w\-/]", "_", text)[:250]


def _listen(messages: queue.Queue[tuple[str, dict[str, Any]]]) -> None:
    """Drain the pipe at once, so that the driver never waits for MLflow."""
    # A file of its own: Python aborts at exit if a thread is still reading sys.stdin.
    with open(os.dup(0)) as pipe, suppress(ValueError):
        for line in pipe:
            messages.put(json.loads(line))
    messages.put(("close", {"status": "KILLED"}))


def complaint(error: Exception) -> Sequence[str]:
    """The reason, and the remedy unless that is to check the address."""
    if isinstance(error, Unusable):
        return error.args
    if "out-of-date database schema" in str(error):  # MLflow also says so of a newer one.
        return [
            f"its database is from an older or a newer MLflow than this one, {version('mlflow')}",
            "If it is newer, use `pip install --upgrade mlflow`, and otherwise `mlflow db upgrade`",
        ]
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
            for line in complaint(error):
                print(" ".join(line.split())[:400])
            with suppress(Exception):
                recorder.close("FAILED")
            return 1
    return 0


if __name__ == "__main__":
    status = main()
    sys.stdout.flush()
    os._exit(status)  # All is written, and the driver would wait for Python to clean up.
