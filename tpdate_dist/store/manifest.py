"""The folders that commands write, each marked by a manifest with its format, version and id."""

import os
import re
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tpdate_dist.interface.errors import Command, InputError, Option
from tpdate_dist.store import checksums, storage, upgrade

_LITTER = re.compile(r"\.lock|\.DS_Store|\w+\.json\.\w+\.partial")
# What the commands write beside a manifest. Anything else there is the user's, and is left alone.
_OWN = re.compile(
    r"[a-z]+-[0-9a-f]{16}|mlflow|shared|trials|results|best|trials\.csv(\.crc32)?|heatmap\.png"
    r"|\.lock"
)
# The entries that the checksum covers. `stages` needs none, as a misnamed stage is not found.
_ANSWERS = ("settings", "options", "result")
# Settings that say where the work is done and recorded. They shape no answer, and may be edited.
_PLACES = ("engine", "address", "workers", "device", "tracking_uri", "quiet")


@dataclass(frozen=True)
class Manifest:
    """The `file` in the `kind` of folder that `command` writes. `version` is the newest format."""

    kind: str
    command: str
    file: str
    version: int

    def exists(self, root: str) -> bool:
        return storage.exists(storage.join(root, self.file))

    def read(self, root: str) -> dict[str, Any]:
        if not self.exists(root):
            raise InputError(
                f"{root} has no {self.file}. Give the folder that {Command(self.command)} wrote."
            )
        url, entries = storage.join(root, self.file), self._entries(root)
        if entries is None:
            if self._holds_only_stages(root):
                raise checksums.damaged(url)
            raise InputError(f"{url} is damaged or belongs to another program. Use another folder.")
        if entries.pop("checksum", None) not in (None, _checksum(entries)):
            raise checksums.damaged(url)
        return entries

    def check_destination(self, root: str) -> None:
        """Refuse a `root` that is neither new, nor empty, nor a folder of this kind."""
        fs, path = storage.filesystem(root)
        if self.exists(root):
            if self._entries(root) is None and not self._holds_only_stages(root):
                self.read(root)
        elif fs.isfile(path):
            raise InputError(f"{root} is a file. Give {Option('out')} the name of a folder.")
        elif self._holds_only_stages(root):
            self._refuse_outward_links(root)
        elif others := [name for name in storage.names(root) if not _LITTER.fullmatch(name)]:
            raise InputError(
                f"{root} is not a {self.kind} folder, and holds {len(others)} other item(s), such "
                f"as {others[0]!r}. Give {Option('out')} a new or empty folder."
            )

    def update(self, root: str, **changes: Any) -> dict[str, Any]:
        """Write the manifest with these `changes`, and return it. The caller holds the lock."""
        if not self.exists(root) or (entries := self._entries(root)) is None:
            self.check_destination(root)
            entries = {"format": f"tpdate-dist {self.kind}", "version": self.version}
            entries |= {"begun_in": self.version, "id": uuid.uuid4().hex}
        if entries.pop("checksum", None) not in (None, _checksum(entries)):
            # These are damaged, and the command that is now writing will give them anew.
            entries = {key: entries[key] for key in entries.keys() - {"stages", *_ANSWERS}}
        entries |= changes
        sealed = entries | {"checksum": _checksum(entries)}
        storage.write_json(storage.join(root, self.file), sealed)
        return entries

    def recipe(self, root: str) -> upgrade.Recipe:
        """How the fits of `root` are made, whether or not it is such a folder yet."""
        entries = self._entries(root) if self.exists(root) else None
        return upgrade.recipe(entries) if entries else upgrade.TODAY

    def _entries(self, root: str) -> dict[str, Any] | None:
        """The manifest in today's form, or None if the file is not one of this kind."""
        self._refuse_outward_links(root)
        try:
            entries = upgrade.manifest(storage.read_json(storage.join(root, self.file)))
        except (TypeError, ValueError):
            return None
        if entries.get("format") != f"tpdate-dist {self.kind}" or "id" not in entries:
            return None
        if entries["version"] not in range(1, self.version + 1):
            raise InputError(
                f"{root} has {self.kind} format {entries['version']}, and this version reads up to "
                f"format {self.version}. Upgrade to a newer tpdate-dist."
            )
        return dict(entries)

    def _holds_only_stages(self, root: str) -> bool:
        """Whether `root` is a folder of this kind that has only lost its manifest."""
        names = set(storage.names(root)) - {self.file, "report.html"}
        inside = storage.names(storage.join(root, "shared")) if self.kind == "sweep" else names
        return all(_OWN.fullmatch(name) or _LITTER.fullmatch(name) for name in names) and any(
            re.fullmatch(checksums.STAGE_FOLDER, name) for name in inside
        )

    def _refuse_outward_links(self, root: str) -> None:
        """A folder from someone else must not make us read or overwrite files outside it."""
        if storage.is_remote(root):
            return
        inside = Path(root).resolve()
        for folder, folders, files in os.walk(inside):
            if Path(folder) == inside:
                folders[:] = filter(_OWN.fullmatch, folders)
                files = [self.file, *filter(_OWN.fullmatch, files)]
            for path in (Path(folder, name) for name in folders + files):
                if path.is_symlink() and not path.resolve().is_relative_to(inside):
                    raise InputError(
                        f"{path} is a link that leads out of {root}. If you trust it, "
                        "copy the folder with its links resolved (cp -rL)."
                    )
            # A sweep's best run is checked when its own manifest is read.
            folders[:] = set(folders) - {"best"}


def _checksum(entries: dict[str, Any]) -> str:
    answers = {key: entries.get(key) for key in _ANSWERS}
    if isinstance(settings := answers["settings"], dict):
        answers["settings"] = {key: settings[key] for key in settings.keys() - _PLACES}
    return checksums.of_document(answers)


RUN = Manifest("run", "fit", "run.json", upgrade.VERSION)
SWEEP = Manifest("sweep", "sweep", "sweep.json", upgrade.VERSION)
COMPARISON = Manifest("comparison", "compare", "compare.json", upgrade.VERSION)
