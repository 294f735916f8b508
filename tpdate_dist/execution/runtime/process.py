"""This process's variables, loggers and children."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress

import psutil


@contextmanager
def environment(variables: Mapping[str, str], also: Iterable[str] = ()) -> Iterator[None]:
    """Set `variables`. Afterwards they, and those named in `also`, are as they were."""
    before = {name: os.environ.get(name) for name in (*variables, *also)}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def silenced(*names: str) -> Iterator[None]:
    """Silence the loggers of these names for the length of the block."""
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def add_descendants(processes: list[psutil.Process]) -> None:
    """Call it while the parents live: an orphan can no longer be traced to them."""
    for process in list(processes):
        with suppress(psutil.NoSuchProcess):
            processes += process.children(recursive=True)


def kill_with_descendants(processes: list[psutil.Process]) -> None:
    add_descendants(processes)
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()
