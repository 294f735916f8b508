"""Bringing the slices' positions to one unit, and warning where they seem to be in several."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from tpdate_dist.inputs.source_slice import SourceSlice
from tpdate_dist.interface.errors import Option, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import note
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.readers.unit_clues import lattice_unit, pitch, stated_units

# Two slides under one microscope get pixel sizes that differ by less than this share.
_SAME_SIZE = 0.01
# A difference in unit beyond this share would be seen in the tissue between two slices.
_VISIBLE = 0.05
# Slices are suspected of different units if their widths and spacings both differ by this factor.
# Chance and the swelling of cells stay below it. Stereo-seq's chips of 500 and 715 nm exceed it.
_SUSPECT = 1.4
# The spacing of a slice is the median distance from a cell to its sixth neighbour.
_NEIGHBOUR = 6
# About so many cells of a slice are examined, and with fewer than the least its spacing is unknown.
_SAMPLE, _FEWEST_CELLS = 2048, 20
# The closest cells of a slice are this share of them, by the distance to their nearest neighbour.
_CLOSEST = 0.02


class _Layout:
    """How the cells of a slice lie in the plane, and what is known of their unit of length.

    size: the micrometres in a unit, if the instrument's files or its lattice settle that.
    sizes: that size, or else the candidates that a vendor's header offers.
    steps: the steps of a square lattice in a unit, even if the length of a step is unknown.
    width: the median distance of the cells from their `centre`.
    """

    def __init__(self, s: SourceSlice, size: float | None = None) -> None:
        placed, source = s.placed, s.source
        self.slice, self.points = s, s.positions[placed, :2]
        step = max(len(self.points) // _SAMPLE, 1)
        sample = source.obs.iloc[s.rows[placed][::step]], self.points[::step]
        self.size = size or (source.unit and source.unit.micrometres) or lattice_unit(*sample)
        self.sizes = [self.size] if self.size else stated_units(*sample, source.uns)
        self.steps = pitch(*sample, (1, 1))
        self.centre = np.median(self.points, axis=0) if len(self.points) else np.zeros(2)
        distances = np.linalg.norm(self.points - self.centre, axis=1)
        self.width = float(np.median(distances)) if distances.any() else np.nan

    @cached_property
    def distances(self) -> Floats:
        """(2,): the cells' spacing, and the distance between the closest of them."""
        # As complex numbers, points are sorted many times faster than as rows.
        distinct = np.unique(self.points @ [1, 1j]).view(np.float64).reshape(-1, 2)
        if len(distinct) < _FEWEST_CELLS:
            return np.full(2, np.nan)
        queries = distinct[:: max(len(distinct) // _SAMPLE, 1)]
        nearest, further = KDTree(distinct).query(queries, k=[2, _NEIGHBOUR + 1])[0].T
        return np.array([np.median(further), np.quantile(nearest, _CLOSEST)])


def in_one_unit(slices: Sequence[SourceSlice], settings: Settings) -> list[SourceSlice]:
    """Scale the slices into the unit of the earliest fitted one whose input tells its unit."""
    compared = layouts = [_Layout(s) for s in slices]
    fitted = [own for own in layouts if not own.slice.held_out]
    known = [own for own in fitted if own.sizes] or [own for own in fitted if own.steps]
    if known and not settings.spatial_columns:
        layouts = [_converted(own, known[0]) for own in layouts]
        # An instrument's files that lack their scale have just had a warning, and need no second.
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
    # Lattices and images are flat, so a third coordinate is a depth with a unit of its own.
    positions = s.positions * [factor, factor, 1][: s.positions.shape[1]]
    return _Layout(replace(s, positions=positions), own.size and own.size / factor)


def _factor(own: _Layout, first: _Layout) -> float:
    """The factor that takes `own` into the unit of `first`, or 1 if the inputs do not settle it.

    The instruments' own files are trusted most, then a lattice, and a vendor's header least.
    """
    if own.slice.source.unit and first.slice.source.unit:
        factor = own.size / first.size if own.size and first.size else 1
        return factor if abs(factor - 1) > _SAME_SIZE else 1
    factors = [size / wanted for size in own.sizes for wanted in first.sizes]
    if not factors and own.steps and first.steps:
        # The lattices are taken to have bins of one size if the tissues are then about as wide.
        factor = own.steps / first.steps
        alike = abs(np.log(factor * own.width / first.width)) < np.log(_SUSPECT)
        return factor if alike and abs(factor - 1) > _VISIBLE else 1
    if all(abs(factor - 1) <= _VISIBLE for factor in factors):
        return 1
    if own.size and first.size:
        # Slices that lie on one another already have been registered, which scaling would undo.
        shift = np.linalg.norm(own.centre - first.centre) / first.width
        return 1 if max(shift, abs(own.width / first.width - 1)) < _VISIBLE else factors[0]
    # A header stays the same when positions are rescaled, so the cells' spacing must confirm it.
    apart = np.log(own.distances[0] / first.distances[0])
    factor = min([1, *factors], key=lambda factor: abs(apart + np.log(factor)))
    borne_out = abs(apart + np.log(factor)) < np.log(_SUSPECT)
    return factor if borne_out and abs(factor - 1) > _VISIBLE else 1


def _compare(earlier: _Layout, later: _Layout, settings: Settings) -> None:
    """Warn if two neighbouring slices seem to be in different units.

    Growth widens a tissue and keeps its spacing, and subsampling does the opposite. A change of
    unit multiplies both, but so does growth with subsampling. Only cells on a lattice tell these
    apart: after subsampling, the closest of them are still one step from each other.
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
    # The alignment compares the sizes of sections itself, and paired cells move apart with growth.
    sections = settings.axis == "depth" and settings.overlap == "full"
    sections &= not (one.held_out or other.held_out)
    if sections or settings.deform != "none" or (one.source.paired_by and other.source.paired_by):
        return
    width = later.width / earlier.width
    if not max(width, 1 / width) > _SUSPECT:
        return
    spacing, closest = later.distances / earlier.distances
    if (spacing if width > 1 else 1 / spacing) > _SUSPECT and abs(closest - 1) > _SAME_SIZE:
        warn(
            f"The cells lie {spacing:.3g} times as far apart, and the tissue is "
            f"{width:.3g} times as wide, {where}. So their units seem to differ, like "
            "pixels and micrometres, or bins and DNBs. Scale their coordinates to one unit, or "
            "give the instrument's own files. If the tissue grew and was subsampled, all is well."
        )
