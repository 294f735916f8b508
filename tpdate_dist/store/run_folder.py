"""The run folder: a subfolder for each stage, and run.json, which says which belong together.

A stage's folder is named by its fingerprint and is whole once it holds stage.json. A fit becomes
the folder's model when run.json is replaced, so the earlier model is usable until that moment.
"""

import hashlib
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

from tpdate_dist.interface.errors import Command, InputError
from tpdate_dist.store import checksums, storage, upgrade
from tpdate_dist.store.checksums import LISTING, RECORD
from tpdate_dist.store.manifest import RUN

RAN = "ran.json"


def fingerprint(*parts: Any) -> str:
    """A digest of JSON-able `parts`. It must never change, or no stored stage would be found."""
    return hashlib.sha256(json.dumps([1, parts], sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Stage:
    """The folder of one stage under `root`. `summary` is None until the stage is finished."""

    root: str
    name: str
    fingerprint: str
    seconds: float = 0.0
    summary: Any = None

    @classmethod
    def find(cls, root: str, name: str, fingerprint: str) -> Self:
        stage = cls(root, name, fingerprint)
        if (record := storage.read_record(stage.path())) is None:
            return stage
        summary = upgrade.summary(name, record["summary"])
        return replace(stage, seconds=record["seconds"], summary=summary)

    @property
    def finished(self) -> bool:
        return self.summary is not None

    @property
    def folder(self) -> str:
        return f"{self.name}-{self.fingerprint}"

    def path(self, *names: str) -> str:
        return storage.join(self.root, self.folder, *names)

    def finish(self, seconds: float, summary: Mapping[str, Any]) -> Self:
        """Mark the folder as whole. Call this after everything else in it is written."""
        record = {"seconds": seconds, "summary": summary, "listing": None}
        if files := files_of(self.path()):
            storage.write_bytes(self.path(LISTING), listing := json.dumps(files).encode())
            record["listing"] = checksums.checksum(listing)
        storage.write_json(self.path(RECORD), checksums.sealed(record))
        return self.find(self.root, self.name, self.fingerprint)

    def ran(self) -> dict[str, Any]:
        """The engine, units, CPUs and nodes that computed the stage, if they were recorded."""
        return dict(storage.read_json(url)) if storage.exists(url := self.path(RAN)) else {}

    def still_there(self) -> bool:
        return storage.exists(self.path(RECORD))


def files_of(stage: str) -> dict[str, list[Any]]:
    """Each file's size, and a stamp that changes when it is written. No file is opened."""
    fs, path = storage.filesystem(stage)
    start, files = len(fs._strip_protocol(path)) + 1, {}
    for name, entry in sorted(fs.find(path, detail=True).items()):
        if checksums.is_kept(name[start:]):
            stamp = next((entry[key] for key in ("ETag", "mtime", "created") if key in entry), None)
            files[name[start:]] = [entry["size"], stamp and str(stamp)]
    return files


def discard(stage: str) -> None:
    """The record goes first, so that a half-deleted folder is not taken as whole."""
    storage.remove(storage.join(stage, RECORD))
    storage.remove(stage)


def commit(root: str, stages: list[Stage], **entries: Any) -> None:
    """Make `stages` the run, all at once. The caller holds the lock."""
    named = {s.name: {"fingerprint": s.fingerprint, "folder": s.folder} for s in stages}
    RUN.update(root, **entries, version=upgrade.run_version(named), stages=named)


def prune(root: str) -> None:
    """Delete every stage that the manifest does not name. The caller holds the lock."""
    kept = {entry["folder"] for entry in RUN.read(root)["stages"].values()}
    for name in set(storage.names(root)) - kept:
        if re.fullmatch(checksums.STAGE_FOLDER, name):
            discard(storage.join(root, name))


def read_stage(root: str, manifest: Mapping[str, Any], name: str) -> Stage:
    """The finished stage `name` of the manifest."""
    if not manifest.get("stages"):
        raise InputError(
            f"The fit in {root} has not finished. Run the same {Command('fit')} again."
        )
    with suppress(KeyError, TypeError):
        entry = manifest["stages"][name]
        if re.fullmatch(f"{name}-{checksums.FINGERPRINT}", entry["folder"]) and (
            entry["folder"] == f"{name}-{entry['fingerprint']}"
        ):
            if not (stage := Stage.find(root, name, entry["fingerprint"])).finished:
                raise checksums.damaged(stage.path(RECORD), "is missing")
            return stage
    raise InputError(
        f"The {name} stage of {root} is missing or damaged in {RUN.file}. Copy the whole folder, "
        "or fit again."
    )
