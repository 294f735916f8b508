"""Finding the stages that have lost a file or had one changed, so that they are done again."""

import logging
import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager

from tpdate_dist.store import checksums, run_folder, storage, upgrade
from tpdate_dist.store.checksums import BESIDE, Damaged, damaged
from tpdate_dist.store.frames import read_frame

logger = logging.getLogger("tpdate_dist")


@contextmanager
def mending(root: str) -> Iterator[None]:
    """Discard whatever is damaged in a run, sweep or comparison folder. The caller holds its lock.

    Some damage shows only within the block, as in a stage that was copied unfinished. That stage is
    discarded too and the error is raised, so that the next attempt succeeds.
    """
    trials = storage.join(root, "trials")
    folders = [root, storage.join(root, "shared"), *_within(trials, ".*")]
    for stage in (own for folder in folders for own in _within(folder, checksums.STAGE_FOLDER)):
        with _discarding(root, carry_on=True):
            check_stage(stage)
    for result in _within(storage.join(root, "results"), r".*\.json"):
        with _discarding(root, carry_on=True):
            storage.read_json(result)
    with _discarding(root, carry_on=False):
        yield


def check_stage(stage: str) -> None:
    """Raise `Damaged` unless the folder `stage` is as it was finished, or is yet unfinished.

    Only files that were written since then are read, which after a copy is all of them.
    """
    if (record := storage.read_record(stage)) is None:
        return
    found = run_folder.files_of(stage)
    if "listing" in record:
        listed = storage.listing(stage)
    else:
        listed = upgrade.listing(stage, record["summary"], found, storage.read_json)
    doubtful = set()
    for name, entry in listed.items():
        if name not in found:
            raise damaged(storage.join(stage, name), "is missing")
        if found[name][0] != entry[0]:
            raise damaged(storage.join(stage, name))
        if found[name] != entry or entry[1] is None:
            # A chunk is checked with its array, and a checksum with its file.
            doubtful.add(re.sub(r"/c(/\d+)+$", "/zarr.json", name).removesuffix(BESIDE))
    for name in sorted(doubtful):
        _read(storage.join(stage, name))


def _within(folder: str, pattern: str) -> list[str]:
    names = storage.names(folder)
    return [storage.join(folder, name) for name in names if re.fullmatch(pattern, name)]


@contextmanager
def _discarding(root: str, *, carry_on: bool) -> Iterator[None]:
    try:
        yield
    except Damaged as error:
        if error.url.startswith(storage.join(root, "")) and (
            checksums.in_stage(error.url) or checksums.is_guarded(error.url)
        ):
            part = (checksums.in_stage(error.url) or [error.url])[0]
            run_folder.discard(part)
            logger.info("%s was lost or damaged, so %s is to be done again.", error.url, part)
        if not carry_on:
            raise


def _read(url: str) -> None:
    folder, name = posixpath.split(url)
    if name != "zarr.json":
        readers = {".json": storage.read_json, ".arrow": read_frame}
        readers.get(posixpath.splitext(name)[1], storage.read_bytes)(url)
    elif (node := storage.read_metadata(folder)).get("node_type") == "group":
        for member in node["attributes"].get("arrays", ()):
            storage.read_metadata(storage.join(folder, posixpath.basename(member)))
    else:
        storage.read_array(folder)
