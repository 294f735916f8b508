"""What the alignment did to each slice, and the same for any other points."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tpdate_dist.alignment.rotations import degrees
from tpdate_dist.alignment.transform import affine
from tpdate_dist.interface.errors import InputError
from tpdate_dist.interface.settings import Time
from tpdate_dist.interface.wording import listing
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.prediction.moment import measured_index
from tpdate_dist.runs.align import read_maps
from tpdate_dist.runs.run import Run


def align_points(
    run: Run, points: ArrayLike, time: Time, sample: str | None, inverse: bool
) -> Floats:
    """Points of the slice at `time` in the first slice's frame, or with `inverse` the way back."""
    slices, index = run.slices, measured_index(run.slices, time)
    samples = slices.fitted[index].samples()
    names = [] if samples is None else list(samples.categories)
    if (sample is None and len(names) > 1) or (sample is not None and str(sample) not in names):
        raise InputError(
            f"Slice {time} has the samples {listing(names)}, each in a frame of its own. Give one "
            "of them as `sample`."
            if names
            else f"Slice {time} has no samples. Drop `sample`."
        )
    transform = read_maps(run.aligned, slices, index)[
        0 if sample is None else names.index(str(sample))
    ]
    moved, constant = np.array(points, dtype=np.float64), slices.scale.constant
    columns = list(range(moved.shape[-1] if moved.ndim else 0))
    if constant and len(columns) == 3:
        del columns[constant[0]]
    if len(columns) != slices.n_spatial:
        raise InputError(
            f"The points have shape {moved.shape}. Give a row of {slices.n_spatial} coordinates "
            "for each, in the input's units."
        )
    rows = moved[..., columns].reshape(-1, len(columns))
    placed = transform.invert(rows) if inverse else transform.apply(rows)
    moved[..., columns] = placed.reshape(*moved.shape[:-1], len(columns))
    return moved


def unwarped(run: Run, index: int) -> Floats:
    """Where the slice's cells would lie without their warps, in the user's units."""
    slices, piece = run.slices, run.slices.fitted[index]
    positions = piece.states()[:, slices.modalities["spatial"]] / slices.scale.factor
    positions = positions + slices.scale.shift
    samples = piece.samples()
    for code, transform in enumerate(read_maps(run.aligned, slices, index)):
        rows = slice(None) if samples is None else samples.codes == code
        positions[rows] = affine(transform.matrix, positions[rows])
    return positions


def alignment_table(run: Run) -> pd.DataFrame:
    """A row for each fitted slice but the first. What was not measured is NaN."""
    slices, rows = run.slices, []
    links = run.aligned.summary["links"] or [{}] * (len(slices.fitted) - 1)
    for index, link in enumerate(links, 1):
        maps, bend = read_maps(run.aligned, slices, index), 0.0
        if any(transform.warps for transform in maps):
            placed = run.states(index)[:, slices.modalities["spatial"]] / slices.scale.factor
            gaps = placed + slices.scale.shift - unwarped(run, index)
            bend = float(np.median(np.linalg.norm(gaps, axis=1)))
        earlier, own = link.get("shared", (1.0, 1.0))
        rows.append({
            "quality": link.get("quality") or np.nan,
            "ceiling": link.get("ceiling") or np.nan,
            "shared": own,
            "shared_earlier": earlier,
            "degrees": np.nan if maps[0].flipped else degrees(maps[0].turn),
            "flipped": maps[0].flipped,
            "scale": maps[0].scale,
            "warp": bend,
        })  # fmt: skip
    times = pd.Index([piece.time for piece in slices.fitted[1:]], name=slices.time_key)
    return pd.DataFrame(rows, index=times)
