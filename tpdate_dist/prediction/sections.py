"""Predicted sections written to one file, by workers side by side.

Blocks of sections are first computed as pieces, in a folder beside the file. Once their sizes are
known, the workers copy them into their places. The same command keeps the pieces that are whole.
"""

import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from anndata import AnnData

from tpdate_dist import __version__
from tpdate_dist.execution import planner
from tpdate_dist.interface.errors import InputError
from tpdate_dist.interface.progress import Update
from tpdate_dist.interface.settings import Settings
from tpdate_dist.pipeline.products import detached, make, section_memory
from tpdate_dist.pipeline.workplace import Workplace
from tpdate_dist.prediction.cache import Cache
from tpdate_dist.prediction.pool import along_flow, pool_of
from tpdate_dist.prediction.predict import Contents, checked_moments, predict, streamed
from tpdate_dist.prediction.uncertainty import uncertain_places
from tpdate_dist.readers.files import open_store, reading
from tpdate_dist.runs.run import Run
from tpdate_dist.store import export, lock, storage
from tpdate_dist.store.assembly import Assembly
from tpdate_dist.store.pieces import Piece, whole_pieces
from tpdate_dist.store.run_folder import fingerprint
from tpdate_dist.store.write_errors import explaining_write_errors
from tpdate_dist.units import Unit, slot

# Copying a section into its place takes about this share of the time that computing it does, and
# this much memory.
_COPY_WEIGHT, _COPY_BYTES = 0.1, 0.15e9


@dataclass(frozen=True)
class Sections:
    """The sections of a run at `times`, for the file `out`. `stage` names their progress.

    `edit(cells, time)` changes a section before it is kept. Its repr must tell what it does.
    """

    stage: str
    run: Run
    times: list[float]
    contents: Contents
    source: str
    out: str
    edit: Callable[[AnnData, float], None] | None = None

    @classmethod
    def checked(
        cls,
        stage: str,
        run: Run,
        times: Sequence[str | float],
        contents: Contents,
        out: str | os.PathLike[str],
        source: str = "both",
        edit: Callable[[AnnData, float], None] | None = None,
    ) -> "Sections":
        found = [moment.time for moment in checked_moments(run, times, contents)]
        return cls(stage, detached(run), found, contents, source, check_destination(run, out), edit)

    @property
    def scratch(self) -> str:
        return f"{self.out}.partial"

    @cached_property
    def folder(self) -> str:
        """The folder of the pieces. Its name is a fingerprint of all that shapes them."""
        shaping = [self.times, repr(asdict(self.contents)), self.source, repr(self.edit)]
        key = fingerprint(self.run.fingerprint, shaping, __version__)
        return storage.join(self.scratch, key)

    @contextmanager
    def making(self, place: Workplace) -> Iterator[Unit]:
        """A `Product`, whose unit gives the number of cells written.

        The scratch folder stays only if it has pieces to go on from.
        """
        names = [name for name in storage.names(self.scratch) if name != ".lock"]
        if others := [name for name in names if not _is_own(name)]:
            raise InputError(
                f"{self.scratch} is needed while {self.out} is written, and holds {others[0]!r}. "
                "Move that folder, or give another name."
            )
        held = False
        try:
            with explaining_write_errors(self.scratch), lock.writing(self.scratch):
                held = True
                for name in names:
                    if storage.join(self.scratch, name) != self.folder:
                        storage.remove(storage.join(self.scratch, name))
                yield self._unit(place.engine().room())
        except (FileExistsError, InputError) as error:
            if held or isinstance(error, lock.Busy):
                raise
            cause = error.__cause__ or error
            raise InputError(
                f"{self.out} cannot be written ({cause}). Give another place."
            ) from None
        finally:
            with suppress(OSError):
                if held and not any(name.endswith(".json") for name in storage.names(self.folder)):
                    storage.remove(self.scratch)

    def _unit(self, room: planner.Room) -> Unit:
        """The last unit of the graph that computes the sections and writes the file."""
        every = range(len(self.times))
        kept = self._whole(every)
        computed = self._computing([k for k in every if k not in kept], room)
        if not export.is_zarr(self.out):
            write = partial(self._write_h5ad, kept)
            written = self._copying(write, computed, len(every))
            return Unit(self.stage, "its end", self._end, [written], weight=0, kind="driver")
        begun = self._copying(partial(self._begin, kept), computed, 0)
        size = math.ceil(len(every) / (2 * room.cpus))
        filled = [
            self._copying(partial(_fill, first, min(first + size, len(every))), [begun], size)
            for first in every[::size]
        ]
        return Unit(self.stage, "its end", self._finish, [begun, *filled], weight=0, kind="driver")

    def _computing(self, numbers: Sequence[int], room: planner.Room) -> list[Unit]:
        """Units that compute these sections. Each takes a block of one interval's sections."""
        run, intervals = self.run, dict[int, list[int]]()
        moments = checked_moments(run, self.times, self.contents)
        for k in numbers:
            intervals.setdefault(moments[k].pair, []).append(k)
        cuts = planner.blocks(list(map(len, intervals.values())), room.cpus) if numbers else []
        memory, units = section_memory(run, self.contents.genes), []
        width, widest = (planner.threads(count, room) for count in (sum(cuts), len(cuts)))
        blends = self.source == "both" and run.settings.preset != "paper"
        for (pair, own), count in zip(intervals.items(), cuts, strict=True):
            # What several blocks would each compute, one unit first leaves in the run folder.
            between, first = sum(moments[k].measured is None for k in own), []
            if blends and min(count, between) > 1 and Cache.of(run, pair).writable:
                fill = partial(_fill_cache, run, pair)
                first = [Unit(self.stage, f"interval {pair}", fill, (), widest, memory)]
            for block in np.array_split(own, count):
                name = f"the sections from {self.times[block[0]]:g}"
                call = partial(self._compute, block.tolist())
                units.append(Unit(self.stage, name, call, first, width, memory, len(block)))
        return units

    def write(self, settings: Settings) -> int:
        """Write the file, on the engine that `settings` name. Returns the number of cells."""
        many = len(self.times) > 1
        return make(self.run, settings, self.making, writes=[self.scratch], many=many)[0]

    @property
    def _pattern(self) -> str:
        """A file of one cell, which is written with section 0. See `export.write_pattern`."""
        return storage.join(self.folder, "pattern.h5ad")

    def _whole(self, numbers: Sequence[int]) -> dict[int, Piece]:
        pieces = whole_pieces(self.folder, numbers)
        return {k: piece for k, piece in pieces.items() if k or storage.exists(self._pattern)}

    def _copying(self, call: Callable[..., Any], after: Sequence[Unit], sections: int) -> Unit:
        weight = _COPY_WEIGHT * sections
        return Unit(self.stage, f"writing {self.out}", call, after, 1, _COPY_BYTES, weight)

    def _compute(self, numbers: Sequence[int], *_: None) -> dict[int, Piece]:
        """Write a piece for each section, but for those that a lost worker had finished."""
        run, pieces = detached(self.run), self._whole(numbers)
        for done, k in enumerate(numbers, 1):
            if k not in pieces:
                part = streamed(run, [self.times[k]], self.contents, self.source)
                if self.edit:
                    self.edit(part.cells, self.times[k])
                if k == 0:
                    export.write_pattern(part.cells, self._pattern)
                pieces[k] = Piece.write(self.folder, k, part)
                del part
            slot().progress(Update(self.stage, done, len(numbers), even=True))
        return pieces

    def _write_h5ad(self, *pieces: dict[int, Piece]) -> int:
        export.assemble_h5ad(assembly := _assembly(pieces), self._pattern, self.out)
        return assembly.cells

    def _begin(self, *pieces: dict[int, Piece]) -> export.ZarrDraft:
        return export.ZarrDraft.begin(_assembly(pieces), self._pattern, self.scratch, self.out)

    def _finish(self, draft: export.ZarrDraft, *_: None) -> int:
        draft.finish(self.scratch, self.out)
        return self._end(draft.assembly.cells)

    def _end(self, cells: int) -> int:
        storage.remove(self.folder)
        return cells


def check_destination(run: Run, out: str | os.PathLike[str]) -> str:
    """As `export.check_destination`. A file with an input's name must be a prediction already."""
    url, read = export.check_destination(out), run.prepared.summary["inputs"]["slices"]
    if Path(url).name in {Path(own["input"]).name for own in read} and storage.exists(url):
        with reading(url), open_store(url) as root:
            if "uns/tpdate" not in root:
                raise InputError(
                    f"{out} has the name of an input of this fit, and is no prediction. Give "
                    "another name."
                )
    return url


def predict_whole(
    run: Run, times: Sequence[str | float], contents: Contents, source: str, settings: Settings
) -> AnnData:
    """`predict` as one unit, as its result has to fit into the caller's memory anyway."""
    checked_moments(run, times, contents)

    def product(place: Workplace) -> AbstractContextManager[Unit]:
        room = place.engine().room()
        call = partial(predict, detached(run) if room.ray else run, times, contents, source)
        width, memory = planner.threads(1, room), section_memory(run, contents.genes)
        return nullcontext(Unit("predict", "the prediction", call, (), width, memory))

    return make(run, replace(settings, quiet=True), product, many=False)[0]


def _fill_cache(run: Run, pair: int) -> None:
    pool = pool_of(run, pair, along_flow)
    _ = pool.thresholds, pool.borders, pool.links, uncertain_places(run, pair)


def _is_own(name: str) -> bool:
    """Whether `Sections` may have left this name in its scratch folder."""
    return bool(
        re.fullmatch(r"[0-9a-f]{16}|(draft|old)-[0-9a-f]{8}|\.[0-9a-f]{32}\.partial.*", name)
    )


def _assembly(found: Sequence[dict[int, Piece]]) -> Assembly:
    pieces = {k: piece for own in found for k, piece in own.items()}
    return Assembly([pieces[k] for k in sorted(pieces)])


def _fill(first: int, last: int, draft: export.ZarrDraft) -> None:
    draft.fill(first, last)
