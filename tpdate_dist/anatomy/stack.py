"""A depth series in three dimensions: x and y as in its slices, and z = depth · scale."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from tpdate_dist.alignment.planes import depth_axis
from tpdate_dist.execution import planner
from tpdate_dist.figures.framing import is_outside, windows
from tpdate_dist.interface.errors import InputError, Option, warn
from tpdate_dist.interface.progress import Update
from tpdate_dist.interface.wording import note
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.pipeline.products import detached, section_memory
from tpdate_dist.prediction import tissue
from tpdate_dist.prediction.alignment import alignment_table
from tpdate_dist.prediction.moment import locate
from tpdate_dist.prediction.motion import measured_states
from tpdate_dist.prediction.predict import Carried
from tpdate_dist.prediction.volume import checked_scale, is_number
from tpdate_dist.runs.run import Run
from tpdate_dist.units import Unit, slot

# Sections of 10 µm lie a tenth of Visium's pitch apart. Slices closer than this share of the
# cells' spacing, or further apart than the tissue is wide, are likely in other units.
_CLOSEST = 1 / 15
_TURNED_DEGREES = 10
_NEIGHBOURS = 12  # They give the spacing around one cell to 15%.
SPARSEST = 3  # Against the usual spacing. Cells that lie further apart are strays.


@dataclass(frozen=True, eq=False)
class Stack:
    """The fitted slices of `run`, at their `heights` z, in rising order.

    `axes` are the two of the run's coordinates that lie in the slices. The tissue lies between the
    two rows of `corners` (2, 2), and its cells are about `spacing` apart.
    """

    run: Run
    scale: float
    heights: Floats
    axes: list[int]
    corners: Floats
    spacing: float

    @classmethod
    def of(cls, run: Run, depth_scale: float | None) -> Self:
        # The oldest folders, which have no measured values, could not say what their axis was.
        if run.settings.axis != "depth" and run.measured is not None:
            raise InputError(
                "This run was fitted as a time series. If its slices are sections of one tissue, "
                f"repeat the fit with {Option('axis', 'depth')}, which reuses its plans and "
                "networks."
            )
        stack = cls._measured(run, checked_scale(run.slices, depth_scale))
        if stack.axes != [0, 1]:
            x, y = (axis + 1 for axis in stack.axes)
            note(f"x and y are the slices' coordinates {x} and {y}, and z is their depth.")
        if depth_scale is None and not stack.is_plausible():
            warn(
                f"The slices lie {stack.gap:.3g} apart in a tissue {stack.width:.4g} wide, so "
                f"depth seems to have other units than x and y. Give {Option('depth_scale')}: 1000 "
                "for mm against µm, or 1 if the units are the same."
            )
        if run.settings.alignment == "keep":
            turn = alignment_table(run)["degrees"].abs().max()
            if turn > _TURNED_DEGREES:
                note(
                    f"The slices lie as they were given, turned by up to {turn:.0f}°. Unless the "
                    f"tissue twists so, fit with {Option('align', 'rigid')}."
                )
        return stack

    @classmethod
    def _measured(cls, run: Run, scale: float) -> Self:
        slices, axes = run.slices, _axes_in_plane(run)
        every = range(len(slices.fitted))
        largest = max(every, key=lambda k: slices.fitted[k].cells)
        spacing = float(np.median(spacings(_flat(run, axes, measured_states(run, largest)))))
        frames = [_corners(_flat(run, axes, measured_states(run, k)), spacing) for k in every]
        corners = np.array([np.min(frames, axis=0)[0], np.max(frames, axis=0)[1]])
        heights = np.sort([piece.time * scale for piece in slices.fitted])
        return cls(detached(run), scale, heights, axes, corners, spacing)

    @property
    def gap(self) -> float:
        """The usual distance between two slices."""
        return float(np.median(np.diff(self.heights)))

    @property
    def width(self) -> float:
        return float(np.ptp(self.corners, axis=0).max())

    def is_plausible(self, factor: float = 1) -> bool:
        """Whether serial sections would lie so far apart, with z multiplied by `factor`."""
        return _CLOSEST * self.spacing <= factor * self.gap <= self.width

    def depth(self, z: float) -> float:
        """In the slices' own units. Beyond the outermost slice, it is that slice's."""
        fitted = self.run.slices.fitted
        return float(np.clip(z / self.scale, fitted[0].time, fitted[-1].time))

    def layer(self, run: Run, z: float, texture: bool) -> list[Carried]:
        """The predicted slice at the height `z`. `run` is the unit's own, with what it keeps."""
        moment = locate(run.slices, self.depth(z))
        return [Carried(moment, *part) for part in tissue.draw(run, moment, texture=texture)]

    def positions(self, states: Floats) -> Floats:
        """x and y (n, 2), in the user's units."""
        return _flat(self.run, self.axes, states)

    def placed(self, states: Floats, positions: Floats) -> Floats:
        """The `states` at other `positions` (n, 2), which are in the user's units."""
        slices, moved = self.run.slices, states.copy()
        columns = slices.modalities["spatial"].start + np.array(self.axes)
        moved[:, columns] = (positions - slices.scale.shift[self.axes]) * slices.scale.factor
        return moved

    def blocks(self, heights: Sequence[float], room: planner.Room) -> list[list[int]]:
        """The numbers of the rising `heights` in runs, each within one interval."""
        pairs = [locate(self.run.slices, self.depth(z)).pair for z in heights]
        intervals = np.split(np.arange(len(pairs)), np.flatnonzero(np.diff(pairs)) + 1)
        cuts = planner.blocks([len(own) for own in intervals], room.cpus)
        return [
            block.tolist()
            for own, count in zip(intervals, cuts, strict=True)
            for block in np.array_split(own, count)
        ]

    def units(
        self,
        stage: str,
        blocks: list[list[int]],
        work: Callable[[Run, int], Any],
        room: planner.Room,
    ) -> list[Unit]:
        """A unit for each block, which gives the list of work(run, k) for its numbers k."""
        width, memory = planner.threads(len(blocks), room), section_memory(self.run)
        calls = [(partial(_each, stage, self.run, work, own), own) for own in blocks]
        return [
            Unit(stage, f"the layers from number {own[0]}", call, (), width, memory, len(own))
            for call, own in calls
        ]


def likely_scale(run: Run) -> float | None:
    """A guess at the depth's scale: 1, unless only mm against µm or the reverse is plausible.

    It is None for slices that cannot be stacked.
    """
    try:
        stack = Stack._measured(run, 1.0)
    except InputError:
        return None
    # Slices that are only numbered lie 1 or more apart, and say nothing of their units.
    factors = (1.0, 1000.0 if stack.gap < 1 else 0.001)
    return next(filter(stack.is_plausible, factors), 1.0)


def spacings(positions: Floats) -> Floats:
    """Around each cell, the side of the square that one cell has to itself."""
    count = min(_NEIGHBOURS, len(positions) - 1)
    reach = KDTree(positions).query(positions, [count + 1])[0][:, 0]
    return reach * math.sqrt(math.pi / max(count, 1))


def positive(name: str, value: Any) -> float:
    if not is_number(value) or value <= 0:
        raise InputError(
            f"{Option(name)} is {value!r}. Give a number above 0, in the units of x and y."
        )
    return float(value)


def _corners(positions: Floats, spacing: float) -> Floats:
    """Around a slice's tissue, with any island of three cells or more, but not its lone strays."""
    (window,) = windows([positions])
    beyond = np.unique(positions[is_outside(positions, window)], axis=0)
    reach = SPARSEST * spacing
    islands = beyond[KDTree(beyond).query(beyond, [3])[0][:, 0] < reach]
    points = np.vstack([window, islands - reach, islands + reach])
    return np.array([points.min(axis=0), points.max(axis=0)])


def _axes_in_plane(run: Run) -> list[int]:
    slices = run.slices
    if slices.n_spatial == 2:
        return [0, 1]
    depth = depth_axis(piece.states()[:, slices.modalities["spatial"]] for piece in slices.fitted)
    if depth is None:
        raise InputError(
            "A volume is stacked from flat sections, but these slices have 3 coordinates already. "
            "Fit again on two of the coordinates."
        )
    return [axis for axis in range(3) if axis != depth]


def _flat(run: Run, axes: list[int], states: Floats) -> Floats:
    scale, spatial = run.slices.scale, states[:, run.slices.modalities["spatial"]]
    return spatial[:, axes].astype(float) / scale.factor + scale.shift[axes]


def _each(stage: str, run: Run, work: Callable[[Run, int], Any], numbers: list[int]) -> list[Any]:
    run, found = detached(run), []
    for done, k in enumerate(numbers, 1):
        found.append(work(run, k))
        slot().progress(Update(stage, done, len(numbers), even=True))
    return found
