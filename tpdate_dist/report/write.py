"""The HTML report of a run or a sweep."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from tpdate_dist.evaluation.evaluate import Evaluation, evaluating
from tpdate_dist.execution import planner
from tpdate_dist.interface.errors import Command, InputError, Option
from tpdate_dist.interface.options import as_list
from tpdate_dist.interface.settings import Settings
from tpdate_dist.pipeline.products import make, section_memory
from tpdate_dist.pipeline.workplace import Workplace
from tpdate_dist.report.document import Views, document, interval_views, open_viewer, shown_pairs
from tpdate_dist.report.numbers import sweep_entries
from tpdate_dist.report.page import page
from tpdate_dist.report.views import Viewer
from tpdate_dist.runs.run import Run
from tpdate_dist.store import storage
from tpdate_dist.store.manifest import COMPARISON, SWEEP
from tpdate_dist.store.write_errors import explaining_write_errors
from tpdate_dist.tuning.folder import BEST
from tpdate_dist.units import Unit

REPORT = "report.html"
MOST_GENES = 200


def write_report(
    root: str,
    out: str | os.PathLike[str] | None = None,
    *,
    genes: Sequence[str] | None = None,
    settings: Settings | None = None,
) -> str:
    """Write the report of `root` to `out`, by default report.html in it, and return where it is.

    Held-out slices that have no scores yet are scored first, as by `evaluate`. `settings` say where
    to compute.
    """
    report = Report.checked(root, out, genes)
    return make(report.run, settings or Settings(quiet=True), report.making)[0]


@dataclass(frozen=True)
class Report:
    """Of the run or the sweep at `root`, whose model is `run`, for the file `target`."""

    root: str
    run: Run
    target: str
    genes: Sequence[str] | None

    @classmethod
    def checked(
        cls, root: str, out: str | os.PathLike[str] | None, genes: Sequence[str] | None
    ) -> Self:
        root = storage.absolute(root)
        if COMPARISON.exists(root):
            raise InputError(
                f"{root} is a comparison, which has no report. Run the same {Command('compare')} "
                "again for its verdict and table; it fits nothing twice."
            )
        swept = SWEEP.exists(root)
        if swept and not SWEEP.read(root).get("result"):
            raise InputError(
                f"The sweep in {root} has not finished. Run the same {Command('sweep')} again."
            )
        run = Run.load(storage.join(root, BEST) if swept else root)
        target = storage.join(root, REPORT) if out is None else storage.absolute(out)
        _check_target(target)
        genes = None if genes is None else as_list(genes)
        if genes is not None and not 0 < len(genes) <= MOST_GENES:
            raise InputError(
                f"{Option('genes')} names {len(genes)} genes. Give from 1 to {MOST_GENES}."
            )
        return cls(root, run, target, genes)

    @contextmanager
    def making(self, place: Workplace, evaluated: Unit | None = None) -> Iterator[Unit]:
        """A `Product` of the file's name. `evaluated` gives scores that are on their way."""
        with ExitStack() as stack:
            if evaluated is None and self.run.slices.inner_held_out:
                evaluated = stack.enter_context(evaluating(self.run, None, place))
            shown, memory = range(len(shown_pairs(self.run))), section_memory(self.run)
            # Each thread draws a section of its own.
            room = place.engine().room()
            width = int(np.clip(room.memory / memory, 1, planner.threads(len(shown), room)))
            viewer = Unit(
                "report", "the report", partial(open_viewer, self.run, self.genes), weight=0.1
            )
            views = [
                Unit(
                    "report",
                    "the report",
                    partial(interval_views, k),
                    [viewer],
                    width,
                    width * memory,
                )
                for k in shown
            ]
            scores = evaluated or Unit(
                "report", "no scores", partial(Evaluation, []), weight=0, kind="driver"
            )
            content = Unit("report", "the report", self._page, [scores, viewer, *views], 1, memory)
            yield Unit("report", "its file", self._write, [content], weight=0, kind="driver")

    def _page(self, evaluation: Evaluation, viewer: Viewer, *views: Views) -> bytes:
        shown = document(viewer, evaluation.scores, views, named=self.genes is not None)
        if self.root != self.run.root:
            shown |= sweep_entries(self.root, self.run.settings.method)
        return page(shown | {"name": self.root.rpartition("/")[2]})

    def _write(self, content: bytes) -> str:
        with explaining_write_errors(self.target):
            storage.write_bytes(self.target, content)
        return self.target


def _check_target(target: str) -> None:
    """Refuse before the work, and never replace a file of another kind."""
    if not target.lower().endswith((".html", ".htm")) or os.path.isdir(target):
        raise InputError(f"{target} is not the name of an HTML file. End {Option('out')} in .html.")
    if not storage.is_remote(target):
        folder = next(parent for parent in Path(target).parents if os.path.exists(parent))
        if not folder.is_dir() or not _writable(folder):
            raise InputError(
                f"{folder} cannot be written. Give {Option('out')} a file in another folder."
            )


def _writable(folder: Path) -> bool:
    return os.access(folder, os.W_OK, effective_ids=os.access in os.supports_effective_ids)
