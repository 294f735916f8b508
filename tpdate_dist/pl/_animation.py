"""The tissue as a film."""

import os

import numpy as np

from tpdate_dist.figures import tissue, video
from tpdate_dist.figures.colours import Legend, Palette
from tpdate_dist.interface import options as kinds
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.interface.messages import in_python
from tpdate_dist.model import Model
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.pl._shared import count, run_of
from tpdate_dist.pl._sources import Fitted
from tpdate_dist.prediction.moment import locate
from tpdate_dist.prediction.motion import followed_states, restrained
from tpdate_dist.prediction.selection import Cells
from tpdate_dist.report.sample import sample_rows
from tpdate_dist.report.views import UNCERTAINTY
from tpdate_dist.store import storage
from tpdate_dist.store.write_errors import explaining_write_errors

_FADE = 0.3  # The share of an interval in which a dot grows or shrinks.


@in_python
def animation(
    model: Model,
    out: str | os.PathLike[str],
    *,
    color: str | None = None,
    palette: Palette = None,
    frames: int = 80,
    fps: float = 20,
    cells: int = 10_000,
) -> str:
    """Write a film of the tissue through the fitted range of time or depth.

    Measured cells move with the flow. Between two slices, those of the earlier fade as those of
    the later appear, so this is the even mix of both, without the fine pattern of `predict`.

    Parameters
    ----------
    model : Model
    out : path or URL
        Ending in .gif, or in .mp4 if the program ffmpeg is installed.
    color : str, optional
        A label column of the fit or a gene: by default the first label column.
    palette : list or dict of colours, optional
        As in `slices`.
    frames : int
        The number of pictures, at even steps.
    fps : float
        Pictures in a second.
    cells : int
        The most that are drawn of a slice, at random.

    Returns
    -------
    str
        Where it was written.

    Examples
    --------
    >>> tpd.pl.animation(model, "tissue.gif", frames=10)
    """
    run, out = run_of(model), storage.absolute(out)
    encode, fps = video.encoder(out), kinds.checked("fps", kinds.POSITIVE, fps)
    if color is not None and (not isinstance(color, str) or color == UNCERTAINTY):
        raise InputError(f"{Option('color')} is {color!r}. Give one label column or one gene.")
    if (frames := count("frames", frames)) < 2:
        raise InputError(f"{Option('frames')} is 1. Give 2 or more, or draw pl.slices.")
    source = Fitted(run, [color] if color else None, palette)
    times = np.linspace(model.times[0], model.times[-1], frames)
    panels = _frames(source, times, count("cells", cells))
    measured = {piece.time: piece.label for piece in run.slices.fitted}
    content = encode(list(tissue.film(panels, source.paints[0], times, measured)), fps)
    with explaining_write_errors(out):
        storage.write_bytes(out, content)
    return out


def _frames(source: Fitted, times: Floats, most: int) -> list[tissue.Panel]:
    """Each slice's cells keep their sample, their order and their turn to fade in all frames."""
    viewer, paint = source.viewer, source.paints[0]
    run, fitted = viewer.run, viewer.run.slices.fitted
    plane = [run.slices.modalities["spatial"].start + axis for axis in viewer.plane]
    # Large slices are all thinned alike, so that growth shows.
    thinning = min(most / max(piece.cells for piece in fitted), 1)
    parts: list[list[tuple[np.ndarray, ...]]] = [[] for _ in times]
    for index, piece in enumerate(fitted):
        nearness = np.interp(times, [s.time for s in fitted], np.arange(len(fitted)) == index)
        if not len(shown := np.flatnonzero(nearness)):
            continue
        rows = sample_rows(piece, max(round(thinning * piece.cells), 1))
        turn, layer = np.random.default_rng(index).random((2, len(rows)))
        moments = [locate(run.slices, time) for time in times[shown]]
        labels = piece.labels()[paint.key][rows] if viewer.legends else None
        for k, flowed in zip(shown, followed_states(run, index, rows, moments), strict=True):
            states = restrained(run, Cells(index, rows, turn), flowed)
            values = (
                paint.codes(labels)
                if isinstance(paint, Legend)
                else viewer.genes.values(states)[:, 0]
            )
            presence = np.clip((nearness[k] - (1 - _FADE) * turn) / _FADE, 0, 1)
            parts[k].append((states[:, plane], values, presence, layer))
    panels, digits = [], max(1 - int(np.floor(np.log10(np.ptp(times) / 10))), 0)
    for time, own in zip(times, parts, strict=True):
        positions, values, presence, layer = map(np.concatenate, zip(*own, strict=True))
        order = np.argsort(layer)
        columns = {paint.key: values[order], "presence": presence[order]}
        title = f"{run.slices.time_key} {time:.{digits}f}"
        panels.append(tissue.Panel(title, positions[order], columns))
    return panels
