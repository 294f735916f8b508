"""Telling which platform wrote a folder, and finding the inputs in a folder of h5ad files."""

import posixpath
import re
from collections.abc import Callable
from typing import NamedTuple

from tpdate_dist.interface.errors import InputError, Option, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import counted, listing, note
from tpdate_dist.readers.platforms import cosmx, merscope, stereo_seq, visium, visium_hd, xenium
from tpdate_dist.readers.platforms.folder import Folder
from tpdate_dist.readers.source import Source

# AtoMx exports flatFiles/<slide>/, and no platform buries its files deeper.
_DEPTH = 2


class Platform(NamedTuple):
    """The endings of its `counts` tell it for certain, and those of `companions` failing that."""

    read: Callable[[Folder, Settings], Source]
    counts: tuple[str, ...]
    companions: tuple[str, ...]


PLATFORMS = [
    Platform(module.read, module.COUNTS, module.COMPANIONS)
    for module in (visium_hd, xenium, merscope, cosmx, visium, stereo_seq)
]


class Sample(NamedTuple):
    platform: Platform
    folder: Folder

    def read(self, settings: Settings) -> Source:
        return self.platform.read(self.folder, settings)


def find_sample(name: str) -> Sample:
    """The one sample in the folder, or a little below it."""
    top = Folder(name)
    level = [top.inside("outs") if top.entries.get("outs") else top]
    for _ in range(_DEPTH + 1):
        found = [Sample(platform, own) for own in level if (platform := _platform(own))]
        if found[1:]:
            raise InputError(
                f"{name} holds {len(found):,} samples: {listing((f.name for _, f in found), 8)}. "
                "Give each as an input of its own."
            )
        if found:
            return found[0]
        level = [below for own in level for below in own.subfolders()]
    raise top.lacks(
        "counts that are known",
        "Give the output folder of Space Ranger (with filtered_feature_bc_matrix.h5), Xenium, "
        "MERSCOPE, CosMx or SAW, a zarr store, or a folder of h5ad files.",
    )


def sample_of(name: str) -> Sample | None:
    """The sample whose file of counts this is, by its name. Several may share one folder."""
    parent, file = posixpath.split(name)
    file = file.removesuffix(".gz")
    for ending in (*(e for p in PLATFORMS for e in p.counts), "matrix.mtx"):
        if file.endswith(ending) and ending.endswith((".h5", ".csv", ".mtx", ".xenium")):
            folder = Folder(parent or ".")
            if folder.matches(ending)[1:]:
                folder = Folder(folder.name, file.removesuffix(ending))
            platform = next((p for p in PLATFORMS if ending in p.counts), None)
            return Sample(platform, folder) if (platform := platform or _platform(folder)) else None
    return None


def h5ad_files(name: str, timed: bool) -> list[str]:
    """A folder's h5ad files by the numbers in their names, unless it is a platform's output."""
    folder = Folder(name)
    files = [file for file in folder.matches(".h5ad") if not file.endswith(".gz")]
    if not files or any(folder.matches(*platform.counts) for platform in PLATFORMS):
        return []
    return in_order(name, files, "file", timed)


def in_order(name: str, paths: list[str], noun: str, timed: bool) -> list[str]:
    """The inputs that `name` holds, by the numbers in their names. The user is told the order."""
    ordered = sorted(paths, key=_by_numbers)
    names = listing(map(posixpath.basename, ordered))
    text = f"{name} is read as {counted(len(paths), noun)}, in the order {names}."
    if timed and ordered != sorted(paths):
        warn(f"{text} {Option('times')} follows that order, which is not the alphabet's.")
    else:
        note(text)
    return ordered


def _platform(folder: Folder) -> Platform | None:
    certain = (platform for platform in PLATFORMS if folder.matches(*platform.counts))
    likely = (platform for platform in PLATFORMS if folder.matches(*platform.companions))
    return next(certain, None) or next(likely, None)


def _by_numbers(name: str) -> list[str | float]:
    """E9.5 comes before E10.5."""
    parts = re.split(r"(\d+(?:\.\d+)?)", name)
    return [float(part) if n % 2 else part for n, part in enumerate(parts)]
