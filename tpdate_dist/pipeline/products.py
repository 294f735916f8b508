"""What is made from a finished run, such as scores or a volume, on any engine."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from typing import Any

from tpdate_dist.interface.settings import Settings
from tpdate_dist.pipeline.workplace import Workplace, open_workplace
from tpdate_dist.runs.run import Run
from tpdate_dist.units import Unit

# A section holds both neighbours' states in many forms, and its counts a block at a time.
_STATE_COPIES, _BLOCK_BYTES = 24, 0.1e9

# Holds whatever its unit needs while that runs, such as a lock.
Product = Callable[[Workplace], AbstractContextManager[Unit]]


def make(
    run: Run, settings: Settings, *products: Product, writes: Sequence[str] = (), many: bool = True
) -> list[Any]:
    """Make the products side by side, where `settings` say to compute.

    Workers write into the folders of `writes`. Only for `many` units may it pay to start a Ray.
    """
    cells = max(piece.cells for piece in run.slices.fitted) if many else 0
    reads = [stage.path() for stage in (run.prepared, run.trained)]
    with ExitStack() as stack:
        place = stack.enter_context(
            open_workplace(run.root, settings, cells, reads=reads, writes=writes, anywhere=True)
        )
        return place.run(*(stack.enter_context(product(place)) for product in products))


def section_memory(run: Run, genes: bool = False) -> float:
    """The bytes for making one section, with the smooth view of the `genes` or without."""
    cells = max(piece.cells for piece in run.slices.fitted)
    columns = run.slices.n_columns
    return _BLOCK_BYTES + 4 * cells * (
        _STATE_COPIES * columns + genes * len(run.slices.genes or ())
    )


def detached(run: Run) -> Run:
    """The run for a unit: without what it keeps in memory, and without the user's code."""
    return replace(run, settings=run.settings.without_code())
