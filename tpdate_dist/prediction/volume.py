"""Serial sections filled in at an even step, as one AnnData with 3D coordinates."""

import math
import os
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real

import numpy as np
from anndata import AnnData

from tpdate_dist.alignment.planes import depth_axis
from tpdate_dist.data.slices import Slices
from tpdate_dist.interface.errors import InputError, Option, warn
from tpdate_dist.interface.wording import note
from tpdate_dist.prediction.predict import Contents
from tpdate_dist.prediction.sections import Sections
from tpdate_dist.runs.run import Run

MOST_SECTIONS = 100_000
_SAME_SCALE = 0.05  # Two scales of depth agree if they differ by less than this share.


def volume_sections(
    run: Run,
    step: float,
    out: str | os.PathLike[str],
    contents: Contents,
    depth_scale: float | None = None,
) -> Sections:
    """The sections to write. The third coordinate is depth · `depth_scale`."""
    scale = checked_scale(run.slices, depth_scale)
    depths, plane = _depths(run.slices, step), _plane(run.slices)
    sections = Sections.checked("volume", run, depths, contents, out, edit=_Stack(plane, scale))
    if depth_scale is None:
        first = run.slices.fitted[0].states()[:, run.slices.modalities["spatial"]]
        width = np.ptp(run.slices.to_user(first)[:, plane], axis=0).max()
        note(
            f"The volume is {width:.4g} wide and {depths[-1] - depths[0]:.4g} deep. If depth has "
            f"other units than x and y, give {Option('depth_scale')}, such as 1000 for mm against "
            "µm."
        )
    return sections


def checked_scale(slices: Slices, given: float | None) -> float:
    """The factor from depth to z. The default of 1 is held against any z that the slices have."""
    if given is not None:
        if not is_number(given) or given == 0:
            raise InputError(f"{Option('depth_scale')} is {given!r}. Give a number other than 0.")
        return float(given)
    if slices.n_spatial == 2:
        return 1.0
    first, last = slices.fitted[0], slices.fitted[-1]
    ends = [piece.states()[:, slices.modalities["spatial"]] for piece in (first, last)]
    if (axis := depth_axis(ends)) is not None:
        rise = float(ends[1][:, axis].mean() - ends[0][:, axis].mean()) / slices.scale.factor
        own = rise / (last.time - first.time)
        if (
            abs(rise) > np.ptp(ends[0][:, axis]) / slices.scale.factor
            and abs(own - 1) > _SAME_SCALE
        ):
            warn(
                f"The sections' own coordinate {axis + 1} changes by {rise:.4g} from the first to "
                f"the last, but z is taken from {slices.time_key!r}, which changes by "
                f"{last.time - first.time:.4g}. To keep their distances, give "
                f"{Option('depth_scale', float(f'{own:.4g}'))}."
            )
    return 1.0


@dataclass(frozen=True)
class _Stack:
    """Gives a section's cells their two coordinates in the `plane`, and their depth."""

    plane: list[int]
    scale: float

    def __call__(self, cells: AnnData, depth: float) -> None:
        flat = cells.obsm["spatial"][:, self.plane]
        cells.obsm["spatial"] = np.column_stack([flat, np.full(len(flat), depth * self.scale)])


def is_number(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def _depths(slices: Slices, step: float) -> list[float]:
    """From the first fitted slice on. Decimal sums make 0.04 + 5 · 0.01 the 0.09 that was meant."""
    first, span = slices.fitted[0].time, slices.fitted[-1].time - slices.fitted[0].time
    if not is_number(step) or not span / MOST_SECTIONS <= step <= span * (1 + 1e-9):
        raise InputError(
            f"{Option('step')} is {step!r}, and the fitted sections span {span:g}. Give a step "
            f"from {span / MOST_SECTIONS:g} to {span:g}, in the units of {slices.time_key!r}."
        )
    start, stride = Decimal(str(first)), Decimal(str(step))
    grid = (float(start + k * stride) for k in range(int(span / step + 1e-6) + 1))
    return [slices.read_time(min(depth, slices.fitted[-1].time)) for depth in grid]


def _plane(slices: Slices) -> list[int]:
    """The two coordinates that lie in the sections. A third must be constant within each."""
    spatial, varies = slices.modalities["spatial"], []
    for piece in slices.fitted:
        positions = slices.to_user(piece.states()[:, spatial])
        if positions.shape[1] == 2:
            return [0, 1]
        varies.append(np.ptp(positions, axis=0) > 0)
    flat = np.flatnonzero(~np.any(varies, axis=0))
    if not len(flat):
        raise InputError(
            "A volume is stacked from flat sections, but these slices have 3 coordinates already. "
            "Use predict, or fit again on two of the coordinates."
        )
    return [axis for axis in range(3) if axis != flat[-1]]
