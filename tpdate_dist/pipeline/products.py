"""What is made from a finished run, such as scores or a volume, on any engine."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from typing import Any

from tpdate_dist.interface.settings import Settings
from tpdate_dist.pipeline.workplace import Workplace, open_workplace
from tpdate_dist.runs.run import Run
from tpdate_dist.units import Unit

# Making a section takes about so many copies of a slice's states, and one block of counts.
_STATE_COPIES, _BLOCK_BYTES = 24, 0.1e9

# Something to make from a run. It gives the unit that makes it, as a context manager that holds
# whatever the unit needs meanwhile, such as a lock.
Product = Callable[[Workplace], AbstractContextManager[Unit]]


def make(
    run: Run, settings: Settings, *products: Product, writes: Sequence[str] = (), many: bool = True
) -> list[Any]:
    """Make the products side by side, where `settings` say to compute.

    Workers write into the folders of `writes`. Unless there are `many` units, large slices are no
    reason to start a Ray.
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
