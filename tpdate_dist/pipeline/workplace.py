"""What every stage is given: where to write, what to compute on, and whom to tell."""

import errno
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
from tpdate_dist.interface.errors import Command, InputError, Option, TpdateError
from tpdate_dist.interface.progress import Progress, ignore, whole_stage
from tpdate_dist.interface.settings import Settings
from tpdate_dist.store import storage
from tpdate_dist.store.run_folder import RAN, Stage
from tpdate_dist.store.upgrade import TODAY, Recipe
from tpdate_dist.units import Unit

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
READ_ONLY = (errno.EACCES, errno.EPERM, errno.EROFS)


@dataclass(frozen=True)
class Workplace:
    """`engine` is called only by a stage that has work to do, so it may start one on demand.

    All fits of one folder follow its `recipe`.
    With `scalable`, the user has left the steps and the batch to the planner. `trial` names a
    sweep's trial in the gauges.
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
        engine = self.engine()
        ran = [own for own in list(engine.ran) if own.unit.stage == stage.name]
        for own in ran:
            engine.ran.remove(own)
        now = time.perf_counter()
        storage.write_json(stage.path(RAN), {"engine": engine.name} | _described(ran) | more)
        # Workers that start early only wait at first.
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
    """With progress bars, and an engine for slices of `cells` that starts only if there is work.

    Every node must see what the work `reads` and the folders that it `writes`. Work that can be
    done `anywhere` stays here if a cluster that only RAY_ADDRESS names cannot do it, or if this is
    itself a worker of that cluster.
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


@contextmanager
def explaining_write_errors(root: str) -> Iterator[None]:
    """Give a full disk or an unwritable `root` a plain message, also when a worker met it."""
    try:
        yield
    except Exception as error:
        for cause in _os_errors(error):
            if cause.errno in _NO_ROOM:
                raise TpdateError(
                    f"The disk or quota is full while writing {root} ({cause.strerror}). Earlier "
                    f"results are intact. Free some space and run the same {Command()} to carry "
                    "on."
                ) from error
            unusable = cause.errno in (*READ_ONLY, errno.ENOTDIR)
            if unusable and cause.filename and _overlap(str(cause.filename), root):
                raise InputError(
                    f"{root} cannot be written ({cause.strerror}). Give another {Option('out')}."
                ) from error
        raise


def _overlap(path: str, root: str) -> bool:
    return path.startswith(root) or root.startswith(path)


def _os_errors(error: BaseException | None) -> Iterator[OSError]:
    while isinstance(error, BaseException):
        if isinstance(error, OSError):
            yield error
        # Ray keeps a worker's exception in `cause`.
        error = getattr(error, "cause", None) or error.__cause__
