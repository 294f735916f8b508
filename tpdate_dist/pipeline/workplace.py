"""What every stage is given: where to write, what to compute on, and whom to tell."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache
from itertools import accumulate
from typing import Any

from tpdate_dist.execution.engine import Engine, choose_engine, in_ray_worker, open_engine
from tpdate_dist.execution.executor import Ran
from tpdate_dist.execution.runtime.gauges import publishing
from tpdate_dist.interface.bars import progress_bars
from tpdate_dist.interface.errors import InputError
from tpdate_dist.interface.progress import Progress, ignore, whole_stage
from tpdate_dist.interface.settings import Settings
from tpdate_dist.store import storage
from tpdate_dist.store.run_folder import RAN, Stage
from tpdate_dist.store.upgrade import TODAY, Recipe
from tpdate_dist.units import Unit


@dataclass(frozen=True)
class Workplace:
    """The folder `root`, and the means to add stages to it.

    engine: gives the engine. Only a stage with work to do calls it, so it may start Ray on demand.
    recipe: what all fits of the folder follow.
    scalable: the user has left the steps and the batch to the planner.
    trial: the name of a sweep's trial, for the gauges.
    """

    root: str
    engine: Callable[[], Engine]
    progress: Progress = ignore
    recipe: Recipe = TODAY
    scalable: bool = False
    trial: str = ""

    def run(self, *units: Unit) -> list[Any]:
        """Their results. No engine is started for units that only the driver has a part in."""
        idle = all(unit.kind == "driver" and not unit.after for unit in units)
        return [u.call() for u in units] if idle else list(self.engine().run(units, self.progress))

    def finish(self, stage: Stage, summary: Mapping[str, Any], **more: int) -> Stage:
        """Mark `stage` as whole, with a record of the units that have run under its name."""
        engine, now = self.engine(), time.perf_counter()
        ran = engine.ran.pop(stage.name, [])
        storage.write_json(stage.path(RAN), {"engine": engine.name} | _described(ran) | more)
        # Ray Train's workers may start early and wait for their plan, which is not counted.
        starts = [own.start for own in ran if own.unit.kind != "driver" or not own.width]
        return stage.finish(now - min(starts, default=now), summary)

    @contextmanager
    def showing(self, stage: str) -> Iterator["Workplace"]:
        """The place for one stage, whose progress covers its starting and its writing too."""
        with whole_stage(self.progress, stage) as progress:
            yield replace(self, progress=progress)


@contextmanager
def open_workplace(
    root: str,
    settings: Settings,
    cells: int = 0,
    *,
    reads: Sequence[str] = (),
    writes: Sequence[str] = (),
    anywhere: bool = False,
) -> Iterator[Workplace]:
    """A workplace with progress bars, whose engine suits slices of so many `cells`.

    Every node must see what the work `reads` and the folders that it `writes`. Work that can be
    done `anywhere` needs no cluster unless the user asks for one. If only RAY_ADDRESS names one,
    the work stays here when that cluster cannot do it, or when this process is its worker.
    """
    asked = not anywhere or settings.address or settings.engine != "auto" or settings.workers
    if not asked and in_ray_worker():
        settings = replace(settings, engine="local")
    with ExitStack() as stack:

        @cache
        def engine() -> Engine:
            try:
                return stack.enter_context(open_engine(settings, cells)).sharing(reads, writes)
            except InputError as error:
                if asked or choose_engine(settings, 0) != "ray":
                    raise
                logging.getLogger("tpdate_dist").warning(
                    "Computing on this machine, and not on the cluster of RAY_ADDRESS. %s", error
                )
                return stack.enter_context(open_engine(replace(settings, engine="local"), cells))

        bars = stack.enter_context(progress_bars(settings.quiet))
        yield Workplace(root, engine, publishing(bars))


def _described(ran: Sequence[Ran]) -> dict[str, int]:
    """The number of units, the CPUs of the widest, the most CPUs at once, and the nodes."""
    computed = [own for own in ran if own.width]
    changes = [(own.start, own.width) for own in computed]
    changes += [(own.end, -own.width) for own in computed]
    return {
        "units": len(computed),
        "width": max((own.width for own in computed), default=0),
        "cpus": max(accumulate(change for _, change in sorted(changes)), default=0),
        "nodes": len({node for own in computed for node in own.nodes}) or 1,
    }
