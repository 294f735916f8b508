"""How a fit, a sweep and a comparison begin: check everything, and only then take the folder."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from tpdate_dist.execution.engine import keeping_ray
from tpdate_dist.inputs.open import Inputs
from tpdate_dist.interface.settings import BATCH_SIZE, PAPER_STEPS, Settings
from tpdate_dist.pipeline.checks import check_inputs, input_files
from tpdate_dist.pipeline.further_flows import load_function
from tpdate_dist.pipeline.workplace import Workplace, open_workplace
from tpdate_dist.store import lock
from tpdate_dist.store.damage import mending
from tpdate_dist.store.manifest import Manifest
from tpdate_dist.store.write_errors import explaining_write_errors
from tpdate_dist.tracking.tracker import Tracker, open_tracker


@dataclass(frozen=True)
class Folder:
    """A folder that this process may write to, for as long as `check_lock` does not raise.

    `settings` have the default steps and batch written out, and `checked` is what `check` gave.
    """

    id: str
    settings: Settings
    inputs: Inputs
    checked: Any
    place: Workplace
    tracker: Tracker
    check_lock: Callable[[], None]


@contextmanager
def open_folder(
    kind: Manifest,
    root: str,
    data: Any,
    settings: Settings,
    check: Callable[[Settings, Inputs], Any] = lambda settings, inputs: None,
) -> Iterator[Folder]:
    """Nothing is written until the inputs have passed a fit's checks and the command's `check`."""
    with explaining_write_errors(root), keeping_ray(), ExitStack() as stack:
        kind.check_destination(root)
        if settings.self_driven is not None:
            load_function(settings.self_driven)
        recipe = kind.recipe(root)
        steps = (settings.steps or PAPER_STEPS) if recipe.one_network else settings.training_steps
        settings = replace(settings, steps=steps, batch_size=settings.batch_size or BATCH_SIZE)
        checked = check(settings, inputs := check_inputs(data, settings))

        check_lock = stack.enter_context(lock.writing(root))
        folder_id = kind.update(root)["id"]
        stack.enter_context(mending(root))
        tracker = stack.enter_context(open_tracker(settings.tracking_uri, root))
        place = replace(
            stack.enter_context(fitting_place(data, inputs, root, settings)), recipe=recipe
        )
        yield Folder(folder_id, settings, inputs, checked, place, tracker, check_lock)


def fitting_place(
    data: Any, inputs: Inputs, root: str, settings: Settings
) -> AbstractContextManager[Workplace]:
    cells = max(piece.cells for piece in inputs.joined if not piece.held_out)
    return open_workplace(root, settings, cells, reads=input_files(data), writes=[root])
