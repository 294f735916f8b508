"""One writer at a time in a folder, without a lock that a killed writer leaves stuck."""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import filelock
import psutil

from tpdate_dist.interface.errors import InputError, Option, TpdateError
from tpdate_dist.store import storage

LEASE_SECONDS = 60.0


class Busy(InputError):
    """Another command is writing to the folder."""


def writing(root: str) -> AbstractContextManager[Callable[[], None]]:
    """Hold the right to write to `root`. Yields a check that raises if it has been lost."""
    return _lease(root) if storage.is_remote(root) else _file_lock(root)


@contextmanager
def _file_lock(root: str) -> Iterator[Callable[[], None]]:
    """The operating system releases this lock when its holder dies."""
    os.makedirs(root, exist_ok=True)
    lock = filelock.FileLock(storage.join(root, ".lock"))
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise Busy(
            f"Another command is writing to {root}. Wait for it, or give another {Option('out')}."
        ) from None
    try:
        yield lambda: None
    finally:
        lock.release()


@contextmanager
def _lease(root: str) -> Iterator[Callable[[], None]]:
    """Object stores have no locks, so the holder keeps renewing a note that expires."""
    url = storage.join(root, ".lock")
    holder = {"token": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid()}
    released = threading.Event()

    def write(mode: str) -> None:
        fs, path = storage.filesystem(url)
        note = holder | {"expires": time.time() + LEASE_SECONDS}
        fs.pipe_file(path, json.dumps(note).encode(), mode=mode)

    def held() -> bool:
        return _read_lease(url).get("token") == holder["token"]

    def renew() -> None:
        while not released.wait(LEASE_SECONDS / 6):
            with suppress(OSError):
                if held():
                    write("overwrite")

    def check() -> None:
        if not held():
            raise TpdateError(f"Another command took over {root}. Run this one again after it.")

    if (earlier := _read_lease(url)) and _abandoned(earlier):
        storage.remove(url)
    try:
        write("create")
    except FileExistsError:
        raise Busy(
            f"Another command is writing to {root}. Wait for it, or give another {Option('out')}. "
            f"If it was killed, its claim ends within {LEASE_SECONDS:.0f} seconds."
        ) from None
    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield check
    finally:
        released.set()
        renewer.join()
        if held():
            storage.remove(url)


def _read_lease(url: str) -> dict[str, Any]:
    try:
        return dict(storage.read_json(url))
    except FileNotFoundError:
        return {}
    except ValueError:  # The empty lock file of a local folder that was uploaded.
        return {"expires": 0}


def _abandoned(lease: dict[str, Any]) -> bool:
    if lease["expires"] < time.time():
        return True
    return lease["host"] == socket.gethostname() and not psutil.pid_exists(lease["pid"])
