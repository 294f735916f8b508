"""A finished fit: its settings and its stages."""

import os
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from scipy.sparse import csr_array

from tpdate_dist.data.measured import Measured
from tpdate_dist.data.slices import Slices
from tpdate_dist.flow.field import Field
from tpdate_dist.interface.errors import InputError
from tpdate_dist.interface.settings import FLOWS, Settings
from tpdate_dist.numerics.arrays import Bools, Floats
from tpdate_dist.runs.align import read_shared, states_url
from tpdate_dist.runs.frame import UserFrame
from tpdate_dist.runs.samples import cell_weights, sample_count
from tpdate_dist.runs.stages import growth_url, plan_url, read_slices
from tpdate_dist.store import run_folder, storage, upgrade
from tpdate_dist.store.checksums import STAGES
from tpdate_dist.store.manifest import RUN
from tpdate_dist.store.plans import read_plan
from tpdate_dist.store.run_folder import Stage

_T = TypeVar("_T")

# What is kept in memory beyond the last few results, which one section needs together.
_KEPT_BYTES, _ALWAYS_KEPT = 400_000_000, 8


@dataclass(frozen=True)
class Run:
    """The stages may lie under different roots, as when the trials of a sweep share the first two.

    `id` tells the run folders apart that log to one MLflow server. `flows` are the stages of
    the pair field and of the interaction, where those were learned. `archived` is the stage of the
    measured values, if the run keeps them.
    """

    settings: Settings
    prepared: Stage
    aligned: Stage
    coupled: Stage
    trained: Stage
    id: str = ""
    flows: tuple[Stage, ...] = ()
    archived: Stage | None = None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        manifest = RUN.read(root := storage.absolute(path))
        prepared, aligned, coupled, trained = (
            run_folder.read_stage(root, manifest, name) for name in STAGES[:4]
        )
        if not isinstance(stored := manifest.get("settings"), dict):
            raise InputError(f"{root}/{RUN.file} has no settings. Fit again.")
        known = {f.name: stored[f.name] for f in fields(Settings) if f.name in stored}
        flows, archived = _stages_left(root, manifest, FLOWS), None
        if upgrade.has_measured(manifest):
            archived = run_folder.read_stage(root, manifest, "measured")
        stages = (prepared, aligned, coupled, trained)
        return cls(Settings(**known), *stages, str(manifest.get("id")), tuple(flows), archived)

    @property
    def root(self) -> str:
        return self.trained.root

    @property
    def stages(self) -> list[Stage]:
        archived = [self.archived] if self.archived else []
        return [self.prepared, *archived, self.aligned, self.coupled, self.trained, *self.flows]

    @property
    def fingerprint(self) -> str:
        """Of everything that a prediction depends on."""
        genes, drawing = (
            self.archived and self.archived.fingerprint,
            self.settings.of_stage("predict"),
        )
        return run_folder.fingerprint(self.trained.fingerprint, genes, drawing)

    @cached_property
    def slices(self) -> Slices:
        return read_slices(self.prepared)

    @cached_property
    def measured(self) -> Measured | None:
        return Measured(self.archived.path()) if self.archived else None

    @cached_property
    def field(self) -> Field:
        return Field(storage.open_arrays(self.trained.path("weights")))

    @cached_property
    def frame(self) -> UserFrame:
        """The frame of the results, in scaled units."""
        return UserFrame.of(self.slices, self.aligned, self.settings.alignment, scaled=True)

    @cached_property
    def user_frame(self) -> UserFrame:
        return UserFrame.of(self.slices, self.aligned, self.settings.alignment)

    def kept_in_memory(self, function: Callable[..., _T], *arguments: Hashable) -> _T:
        """function(run, *arguments), computed once: for what all times of an interval share.

        An atlas has hundreds of intervals, so what was used longest ago makes room for the rest.
        """
        memory, key = self._memory, (function, *arguments)
        entry = memory.pop(key, None) or [function(self, *arguments)]
        memory[key], held = entry, 0
        for age, (older, (value,)) in enumerate(reversed(memory.copy().items())):
            held += _size(value)
            if held > _KEPT_BYTES and age >= _ALWAYS_KEPT:
                memory.pop(older, None)
        return entry[0]

    @cached_property
    def _memory(self) -> dict[Any, Any]:
        return {}

    def kept(self) -> list[Stage]:
        """The stages of the fit, and those of what was made from this model, such as its scores."""
        own, made = {stage.name for stage in self.stages}, []
        with suppress(InputError):
            if Run.load(self.root).fingerprint == self.fingerprint:
                made = _stages_left(self.root, RUN.read(self.root), set(STAGES) - {*own, *FLOWS})
        return [*self.stages, *made]

    def states(self, index: int) -> Floats:
        """Fitted slice `index` in the common frame, (cells, D)."""
        return storage.read_array(states_url(self.aligned, index))

    def shared(self, pair: int) -> tuple[Bools, Bools]:
        """Which cells of the pair's earlier slice, and of its later, lie in the other's tissue."""
        if self.settings.overlap == "partial":
            return read_shared(self.aligned, pair)
        earlier, later = self.slices.fitted[pair : pair + 2]
        return np.ones(earlier.cells, bool), np.ones(later.cells, bool)

    def plan(self, pair: int) -> csr_array:
        return read_plan(plan_url(self.coupled, pair))

    def mass(self, index: int) -> float:
        """The total mass of fitted slice `index`: as given, or else its cells per sample."""
        piece = self.slices.fitted[index]
        given = {self.slices.read_time(t): m for t, m in (self.settings.total_mass or {}).items()}
        return given.get(piece.time, piece.cells / sample_count(piece))

    def growth(self, pair: int) -> Floats:
        """The factor by which each cell of the pair's earlier slice has grown at the later.

        Only the tissue that they share counts, and a cell outside it has 1.
        """
        relative, shared = storage.read_array(growth_url(self.coupled, pair)), self.shared(pair)
        earlier, later = (
            self.mass(k) * float(np.mean(cell_weights(self.slices.fitted[k]) * mask))
            for k, mask in enumerate(shared, pair)
        )
        return np.where(shared[0], relative * (later / earlier), 1)


def _stages_left(root: str, manifest: dict[str, Any], names: Iterable[str]) -> list[Stage]:
    """Those of these stages that the folder holds. The model works without any of them."""
    found = []
    for name in names:
        with suppress(InputError):
            found.append(run_folder.read_stage(root, manifest, name))
    return found


def _size(value: object) -> int:
    return (
        sum(map(_size, value)) if isinstance(value, tuple | list) else getattr(value, "nbytes", 0)
    )
