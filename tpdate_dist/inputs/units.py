"""Bringing the slices' positions to one unit, and warning where they seem to be in several."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from tpdate_dist.inputs.positions import placed
from tpdate_dist.inputs.source_slice import SourceSlice
from tpdate_dist.interface.errors import Option, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import note
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.readers.unit_clues import lattice_unit, pitch, stated_units

# Slides under one microscope get pixel sizes that differ by less than this share.
_SAME_SIZE = 0.01
# A difference beyond this share shows in the tissue between two slices.
_VISIBLE = 0.05
# Slices whose width and spacing both differ by this factor are in different units. Chance, and
# the swelling of cells, stay below it; Stereo-seq's chips of 500 and 715 nm lie just above.
_SUSPECT = 1.4
# The spacing is the median distance to this neighbour, among at most so many cells.
_NEIGHBOUR, _QUERIES = 6, 2048
# With fewer distinct positions, chance moves the spacing too much.
_FEWEST_CELLS = 20


@dataclass(frozen=True)
class _Layout:
    """How the cells of a slice lie, and what is known of the unit that they are given in."""

    slice: SourceSlice
    converted_to: float | None = None  # the size of the unit that it has been brought to

    @cached_property
    def points(self) -> Floats:
        return self.slice.positions[placed(self.slice), :2]

    @cached_property
    def sample(self) -> tuple[pd.DataFrame, Floats]:
        """Some cells' columns and positions, which tell a unit as well as all would."""
        step = max(len(self.points) // _QUERIES, 1)
        rows = self.slice.rows[placed(self.slice)][::step]
        return self.slice.source.obs.iloc[rows], self.points[::step]

    @cached_property
    def centre(self) -> Floats:
        return np.median(self.points, axis=0) if len(self.points) else np.zeros(2)

    @cached_property
    def width(self) -> float:
        distances = np.linalg.norm(self.points - self.centre, axis=1)
        return float(np.median(distances)) if distances.any() else np.nan

    @cached_property
    def spacing(self) -> float:
        if len(distinct := np.unique(self.points, axis=0)) < _FEWEST_CELLS:
            return np.nan
        queries = distinct[:: max(len(distinct) // _QUERIES, 1)]
        return float(np.median(KDTree(distinct).query(queries, k=[_NEIGHBOUR + 1])[0]))

    @cached_property
    def size(self) -> float | None:
        """The micrometres in a unit, where the input settles that."""
        source = self.slice.source
        given = self.converted_to or (source.unit and source.unit.micrometres)
        return given or lattice_unit(*self.sample)

    @cached_property
    def sizes(self) -> list[float]:
        """Failing that, those which a vendor's header allows."""
        return [self.size] if self.size else stated_units(*self.sample, self.slice.source.uns)

    @cached_property
    def steps(self) -> float | None:
        """The steps in a unit, of a square lattice whose size nothing need tell."""
        return pitch(*self.sample, (1, 1))

    def against(self, other: "_Layout") -> Floats:
        """The logarithms of the ratios of spacing and of width."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(np.divide([self.spacing, self.width], [other.spacing, other.width]))


def in_one_unit(slices: Sequence[SourceSlice], settings: Settings) -> list[SourceSlice]:
    """In the unit of the earliest fitted slice whose input tells its unit."""
    compared = layouts = [_Layout(s) for s in slices]
    fitted = [own for own in layouts if not own.slice.held_out]
    known = [own for own in fitted if own.sizes] or [own for own in fitted if own.steps]
    if known and not settings.spatial_columns:
        layouts = [_converted(own, known[0]) for own in layouts]
        # Those whose files lack their scale have had their warning.
        warned = bool(known[0].size)
        compared = [own for own in layouts if own.size or not (warned and own.slice.source.unit)]
    for earlier, later in pairwise(compared):
        _compare(earlier, later, settings)
    return [own.slice for own in layouts]


def _converted(own: _Layout, first: _Layout) -> _Layout:
    s, source = own.slice, first.slice.source
    unit = f"the {source.unit.name if source.unit else 'unit'} of {source.name}"
    unit += "" if source.unit else f" at {first.slice.label}"
    factor = 1 if own is first else _factor(own, first)
    if s.source.unit and not own.size and first.size and factor == 1:
        warn(
            f"{s.source.name} does not say how large its pixels are, so they cannot be scaled "
            f"into {unit}. Copy its scale factors there, or name columns in one unit with "
            f"{Option('spatial_columns')}."
        )
    if factor == 1:
        return own
    note(f"{s.source.name}: the positions at {s.label} are scaled by {factor:.4g}, into {unit}.")
    # Beside a lattice or an image, a third coordinate is a depth, and has a unit of its own.
    positions = s.positions * [factor, factor, 1][: s.positions.shape[1]]
    return _Layout(replace(s, positions=positions), own.size and own.size / factor)


def _factor(own: _Layout, first: _Layout) -> float:
    """That which takes `own` into the unit of `first`, or 1 if their inputs do not settle it."""
    if own.slice.source.unit and first.slice.source.unit:
        factor = own.size / first.size if own.size and first.size else 1
        return factor if abs(factor - 1) > _SAME_SIZE else 1
    factors = [size / wanted for size in own.sizes for wanted in first.sizes]
    if not factors and own.steps and first.steps:
        # One lattice may have larger bins than the other, which the tissue's width would show.
        factor = own.steps / first.steps
        alike = abs(np.log(factor * own.width / first.width)) < np.log(_SUSPECT)
        return factor if alike and abs(factor - 1) > _VISIBLE else 1
    if all(abs(factor - 1) <= _VISIBLE for factor in factors):
        return 1
    if own.size and first.size:
        # Slices that lie on one another already have been registered, which scaling would undo.
        shift = np.linalg.norm(own.centre - first.centre) / first.width
        return 1 if max(shift, abs(own.width / first.width - 1)) < _VISIBLE else factors[0]
    # A header outlives a change of the positions, so the cells' spacing must bear it out.
    apart = own.against(first)[0]
    factor = min([1, *factors], key=lambda factor: abs(apart + np.log(factor)))
    borne_out = abs(apart + np.log(factor)) < np.log(_SUSPECT)
    return factor if borne_out and abs(factor - 1) > _VISIBLE else 1


def _compare(earlier: _Layout, later: _Layout, settings: Settings) -> None:
    """Growth widens a tissue and keeps its spacing, and subsampling does the opposite.

    A change of unit multiplies both.
    """
    one, other = earlier.slice, later.slice
    where = f"at {other.label} in {other.source.name} as at {one.label} in {one.source.name}"
    if earlier.size and later.size:
        if abs((factor := earlier.size / later.size) - 1) > _VISIBLE:
            warn(
                f"The same distance on the slide is {factor:.3g} times as long {where}, so their "
                "units differ. Unless they were registered so, scale their coordinates to one unit."
            )
        return
    # The alignment of sections measures their sizes itself. Paired cells part as they grow.
    sections = settings.axis == "depth" and settings.overlap == "full"
    sections &= not (one.held_out or other.held_out)
    if sections or settings.deform != "none" or (one.source.paired_by and other.source.paired_by):
        return
    if not abs(np.log(later.width / earlier.width)) > np.log(_SUSPECT):
        return
    spacing, width = later.against(earlier)
    if spacing * width > 0 and abs(spacing) > np.log(_SUSPECT):
        warn(
            f"The cells lie {np.exp(spacing):.3g} times as far apart, and the tissue is "
            f"{np.exp(width):.3g} times as wide, {where}. So their units seem to differ, like "
            "pixels and micrometres, or bins and DNBs. Scale their coordinates to one unit, or "
            "give the instrument's own files. If the tissue grew and was subsampled, all is well."
        )
