"""How long computations say where they are, without knowing who listens."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Update:
    """`done` of about `total` units of `stage` are finished; `values` are its latest figures."""

    stage: str
    done: float
    total: float
    values: Mapping[str, float] = field(default_factory=dict)


Progress = Callable[[Update], None]


def ignore(update: Update) -> None:
    """The listener for callers that want no progress."""
