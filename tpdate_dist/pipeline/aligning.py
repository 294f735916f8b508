"""Stage 2: the fitted slices are brought into the first one's frame, for `runs/align.py` to read.

Each slice's samples are first laid on one another. Then the pairs are aligned side by side, or
where every slice has a frame of its own, one after another in a single unit.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from tpdate_dist.alignment.overlap import shared_cells
from tpdate_dist.alignment.pair import Method
from tpdate_dist.alignment.planes import depth_axis, in_plane, in_space, thin_axis
from tpdate_dist.alignment.review import Rating
from tpdate_dist.alignment.series import Alignment, Series, in_sequence
from tpdate_dist.alignment.transform import Transform
from tpdate_dist.data.prepare import Spread, pooled_deviations, spread_of
from tpdate_dist.data.slices import Slices
from tpdate_dist.interface.errors import InputError, Option, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.pipeline.workplace import Workplace
from tpdate_dist.runs.align import (
    flips_by_time,
    in_user_units,
    method_of,
    read_notes,
    states_url,
)
from tpdate_dist.runs.samples import place_samples, with_samples_placed
from tpdate_dist.runs.stages import read_slices
from tpdate_dist.store import storage
from tpdate_dist.store.run_folder import Stage, fingerprint
from tpdate_dist.units import Unit, slot

# Slices that merely touch seem to share a rim of cells, up to this share of each.
LEAST_SHARED = 0.05
# A unit that places one slice after another holds this many in memory at once.
_SLICES_HELD = 6
# The memory for the samples of cells that are compared, and for their images.
_IMAGE_BYTES = 60e6


def align(place: Workplace, settings: Settings, prepared: Stage) -> Stage:
    slices = read_slices(prepared)
    overruled = flips_by_time(settings, slices)
    flips = {k: overruled[s.time] for k, s in enumerate(slices.fitted) if s.time in overruled}
    # An option joins the key only if it is used, so that folders from before it keep their stage.
    further = [settings.overlap, settings.deform]
    further = [] if further == ["full", "none"] else further
    if settings.own_frames and slices.n_spatial == 3:
        moving = (piece.states()[:, slices.modalities["spatial"]] for piece in slices.fitted[1:])
        further += [] if depth_axis(moving) is None else ["in plane"]
    key = fingerprint(prepared.fingerprint, settings.alignment, flips, settings.seed, *further)
    stage = Stage.find(place.root, "align", key)
    if not stage.finished:
        with place.showing("align") as shown:
            summary = _write_aligned(shown, stage, settings, slices, flips)
        stage = place.finish(stage, summary)
    for note in read_notes(stage, settings, slices):
        warn(note)
    return stage


def alignment_memory(cells: int, columns: int, sequence: bool) -> float:
    """The bytes of one unit, for slices whose states have this shape at most."""
    return _IMAGE_BYTES + (2 + _SLICES_HELD if sequence else 4) * 4 * cells * columns


def _write_aligned(
    place: Workplace, stage: Stage, settings: Settings, slices: Slices, flips: Mapping[int, bool]
) -> dict[str, Any]:
    method, every = method_of(settings), range(len(slices.fitted))
    cells = max(piece.cells for piece in slices.fitted)
    memory = alignment_memory(cells, slices.modalities["spatial"].stop, in_sequence(method))

    def unit(k: int, call: Callable[..., Any], *after: Unit, weight: float = 1) -> Unit:
        name = f"the alignment of slice {slices.fitted[k].label}"
        return Unit("align", name, partial(call, k), after, 1, memory, weight)

    job, notes = _Job(stage, slices, method, flips), []
    if settings.sample_key or slices.n_spatial == 3:
        laid = list(place.engine().run([unit(k, job.lay_samples) for k in every]))
        samples, deviations, own_notes = zip(*laid, strict=True)
        job = replace(job, samples=samples, axis=thin_axis(deviations[1:]))
        notes = [note for own in own_notes for note in own]

    if in_sequence(method):
        placed = replace(unit(0, job.place_all, weight=3 * len(every)), name="the alignment")
        rated = [unit(k, job.rate, placed) for k in every[1:]]
    else:
        rated = [unit(k, job.place_pair, weight=4) for k in every[1:]]
        placed = Unit(
            "align", "joining the pairs", Alignment.of_steps, rated, weight=0, kind="driver"
        )
    written = [unit(k, job.write, placed, weight=0.2) for k in every]
    masks = [unit(k, job.write_shared, placed) for k in every[1:] if method.partial]
    results = iter(place.run(placed, *rated, *written, *masks))
    placement = next(results)
    ratings, spreads, shares = ([next(results) for _ in own] for own in (rated, written, masks))

    found = placement.reviewed(ratings, method, job.axis)
    records = [
        {"time": s.time, "label": s.label, "matrix": in_user_units(own, slices).matrix.tolist()}
        for s, own in zip(slices.fitted, found.transforms, strict=True)
    ]
    storage.write_json(stage.path("transforms.json"), records)
    links = [asdict(link) for link in found.links]
    for link, own in zip(links, shares, strict=False):
        link["shared"] = own
    # Where the frames mean nothing, the offsets between them must not count as spread.
    moved = settings.own_frames or settings.sample_key
    return {
        "transforms": [transform.matrix.tolist() for transform in found.transforms],
        "centres": [mean[slices.modalities["spatial"]].tolist() for _, mean, _ in spreads],
        "alpha": _alpha(slices, spreads) if moved else slices.alpha,
        "links": links,
        "notes": notes + [f"{job.names[k]} {doubt.text}" for k, doubt in found.doubts],
    }


@dataclass(frozen=True)
class _Job:
    """Its public methods are the units of work.

    `samples` has the transforms that `lay_samples` has found, and `axis` is the sections' depth.
    """

    stage: Stage
    slices: Slices
    method: Method
    flips: Mapping[int, bool]
    samples: Sequence[list[Transform]] = ()
    axis: int | None = None

    @property
    def names(self) -> list[str]:
        return [f"Slice {piece.label}" for piece in self.slices.fitted]

    def lay_samples(self, k: int) -> tuple[list[Transform], Floats, list[str]]:
        own = place_samples(self.slices.fitted[k], self.slices, self.method)
        positions = own.states[:, self.slices.modalities["spatial"]]
        return own.transforms, positions.std(axis=0, dtype=np.float64), own.notes

    def place_all(self, _: int) -> Alignment:
        return self._series().placed(slot().progress)

    def place_pair(self, k: int) -> Rating:
        return self._series().alone(k)

    def rate(self, k: int, placement: Alignment) -> Rating:
        return self._series().rated(k, placement)

    def write(self, k: int, placement: Alignment) -> Spread:
        """Store slice k in the common frame, and its maps unless one matrix says all."""
        states = self._aligned(k, placement)
        transform = in_space(placement.transforms[k], self.axis)
        storage.write_array(states_url(self.stage, k), states)
        maps = [own.then(transform) for own in self._samples(k)]
        if transform.warps or len(maps) > 1:
            storage.write_json(self.stage.path("maps", f"{k}.json"), [m.to_json() for m in maps])
        return spread_of(states)

    def write_shared(self, k: int, placement: Alignment) -> list[float]:
        """Which cells of slice k and of the one before it lie in the other. Return their shares."""
        spatial = self.slices.modalities["spatial"]
        earlier, later = (self._aligned(index, placement)[:, spatial] for index in (k - 1, k))
        masks = {"earlier": shared_cells(earlier, later), "later": shared_cells(later, earlier)}
        shares = [float(mask.mean()) for mask in masks.values()]
        if max(shares) < LEAST_SHARED or min(mask.sum() for mask in masks.values()) < 2:
            raise InputError(
                f"{self.names[k]} shares no tissue with its neighbour: they do not overlap where "
                f"they lie. Check that they are neighbours, or use {Option('align', 'rigid')} if "
                "each has a frame of its own."
            )
        storage.write_arrays(self.stage.path("shared", str(k - 1)), masks)
        return shares

    def _samples(self, k: int) -> list[Transform]:
        return self.samples[k] if self.samples else [Transform.identity(self.slices.n_spatial)]

    def _states(self, k: int) -> Floats:
        return with_samples_placed(self.slices.fitted[k], self.slices, self._samples(k))

    def _aligned(self, k: int, placement: Alignment) -> Floats:
        states, spatial = self._states(k), self.slices.modalities["spatial"]
        states[:, spatial] = in_space(placement.transforms[k], self.axis).apply(states[:, spatial])
        return states

    def _series(self) -> Series:
        features, spatial = (self.slices.modalities[name] for name in ("features", "spatial"))

        @lru_cache(_SLICES_HELD)
        def read(k: int) -> tuple[Floats, Floats]:
            states = self._states(k)
            return states[:, features], in_plane(states[:, spatial], self.axis)

        return Series(read, self.names, self.method, self.flips)


def _alpha(slices: Slices, spreads: Sequence[Spread]) -> float:
    """The weight of positions in the fused scores, from the aligned slices together.

    It is Σ std(feature) / Σ std(coordinate), without the depth of thin sections.
    """
    features, spatial = (slices.modalities[name] for name in ("features", "spatial"))
    axis = thin_axis(np.sqrt(variance[spatial]) for _, _, variance in spreads)
    deviations = pooled_deviations(spreads)
    return float(deviations[features].sum() / in_plane(deviations[None, spatial], axis).sum())
