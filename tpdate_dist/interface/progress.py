"""How long computations say where they are, without knowing who listens."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

NEARLY = 0.999


@dataclass(frozen=True)
class Update:
    """`done` of about `total` units of `stage` are finished; `values` are its latest figures.

    `even` says that the units take about equally long, so that the time left can be estimated.
    The stage is `behind` while an earlier one, which it overlaps, is still running.
    """

    stage: str
    done: float
    total: float
    values: Mapping[str, float] = field(default_factory=dict)
    even: bool = False
    behind: bool = False


Progress = Callable[[Update], None]


def ignore(update: Update) -> None:
    """The listener for callers that want no progress."""


@contextmanager
def whole_stage(progress: Progress, stage: str) -> Iterator[Progress]:
    """A listener for a stage that begins before its computation does, and ends after it."""
    last = Update(stage, 0, 1)

    def listener(update: Update) -> None:
        nonlocal last
        last = replace(update, stage=stage)
        progress(replace(last, done=min(update.done, NEARLY * update.total)))

    progress(last)
    yield listener
    progress(replace(last, done=last.total))


def stretch(progress: Progress, start: float, stop: float) -> Progress:
    """A listener for the part of a stage that takes it from the share `start` to `stop`."""

    def listener(update: Update) -> None:
        share = start + (stop - start) * update.done / update.total
        progress(replace(update, done=min(share, NEARLY), total=1))

    return listener
