"""Copying a run, also between a disk and an object store."""

import shutil

from tpdate_dist.interface.errors import InputError
from tpdate_dist.runs.run import Run
from tpdate_dist.store import damage, lock, run_folder, storage
from tpdate_dist.store.manifest import RUN
from tpdate_dist.store.write_errors import explaining_write_errors


def save(run: Run, root: str) -> None:
    """Make `root` a run folder that holds `run`, with its scores and its embedded MLflow store."""
    if root == run.root:
        return
    stages = run.kept()
    for stage in stages:
        damage.check_stage(stage.path())
    entries = RUN.read(run.root) | {"settings": run.settings.to_json()}
    del entries["stages"], entries["version"]
    with explaining_write_errors(root):
        RUN.check_destination(root)
        with lock.writing(root):
            if RUN.update(root).get("stages"):
                raise InputError(f"{root} holds a fit already. Give a new or empty folder.")
            for stage in stages:
                _copy(stage.path(), storage.join(root, stage.folder))
            _copy(storage.join(run.root, "mlflow"), storage.join(root, "mlflow"))
            run_folder.commit(root, stages, **entries)


def _copy(source: str, target: str) -> None:
    """A stage's record is copied last, because it marks the folder as whole."""
    (reader, start), (writer, end) = storage.filesystem(source), storage.filesystem(target)
    for path in sorted(reader.find(start), key=lambda path: path.endswith("/stage.json")):
        if path.startswith(f"{start}/cache/"):  # It is large, and is computed again when needed.
            continue
        with reader.open(path, "rb") as old, writer.open(end + path[len(start) :], "wb") as new:
            shutil.copyfileobj(old, new)
