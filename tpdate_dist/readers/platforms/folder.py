"""The files of one sample, which may be gzipped and have the sample's name in front."""

import posixpath
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from tpdate_dist.interface.errors import InputError
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import listing
from tpdate_dist.readers.files import reading
from tpdate_dist.readers.source import Source
from tpdate_dist.store import storage

_ARCHIVES = (".tar", ".tar.gz", ".tgz", ".zip")


@dataclass(frozen=True)
class Folder:
    """A folder as the user spelt it. With a `sample`, only the names that begin so are seen."""

    name: str
    sample: str | None = None

    @cached_property
    def entries(self) -> dict[str, bool]:
        """Each name that is not hidden, and whether it is a folder."""
        fs, path = storage.filesystem(storage.absolute(self.name))
        with reading(self.name):
            paths = sorted(fs.ls(path, detail=False)) if fs.isdir(path) else []
            found = {posixpath.basename(own.rstrip("/")): own for own in paths}
            return {name: fs.isdir(own) for name, own in found.items() if name[:1] != "."}

    def inside(self, name: str) -> "Folder":
        return Folder(storage.join(self.name, name))

    def subfolders(self) -> list["Folder"]:
        return [self.inside(name) for name, is_folder in self.entries.items() if is_folder]

    def matches(self, *endings: str) -> list[str]:
        """The paths with the first of the `endings` that occurs in the folder."""
        for ending in endings:
            names = [name for name in self.entries if name.removesuffix(".gz").endswith(ending)]
            if self.sample is not None:
                names = [n for n in names if n.removesuffix(".gz") == self.sample + ending]
            # Unzipping often leaves the zipped file behind.
            names = [n for n in names if not (n.endswith(".gz") and n[:-3] in names)]
            if names:
                return [storage.join(self.name, name) for name in names]
        return []

    def find(self, *endings: str) -> str | None:
        """The one such path, if there is any."""
        found = self.matches(*endings)
        if len(found) > 1:
            raise InputError(
                f"{self.name} holds {listing(map(posixpath.basename, found))}. Give each sample "
                "its own folder, or name each sample's file of counts as an input."
            )
        return found[0] if found else None

    def need(self, *endings: str) -> str:
        if found := self.find(*endings):
            return found
        raise self.lacks(endings[0], "Copy that file there from the instrument's output.")

    def lacks(self, what: str, remedy: str) -> InputError:
        packed = [name for name in self.entries if name.endswith(_ARCHIVES)]
        unpack = f" If it is in {listing(packed, 3)}, unpack that." if packed else ""
        return InputError(
            f"{self.name} has no {self.sample or ''}{what}. "
            f"It holds: {listing(self.entries, 8)}. {remedy}{unpack}"
        )


class Platform(NamedTuple):
    """How to `read` a platform's folder, and the endings of the names by which to recognise it.

    A file of `counts` settles the platform. The `companions` decide only if there is none.
    """

    read: Callable[[Folder, Settings], Source]
    counts: tuple[str, ...]
    companions: tuple[str, ...] = ()
