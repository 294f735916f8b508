"""The picture of a held-out slice beside the guesses at it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tpdate_dist.figures import tissue
from tpdate_dist.figures.canvas import png
from tpdate_dist.figures.colours import Legend, Ramp
from tpdate_dist.figures.framing import widest_plane
from tpdate_dist.numerics.arrays import Floats

_MOST_CELLS = 20_000


@dataclass(frozen=True, eq=False)
class Panel:
    """Cells at `positions` (n, d), coloured by `labels`, or else by their `features` (n, D)."""

    title: str
    positions: Floats
    features: Floats
    labels: pd.Categorical | None = None


def comparison_png(rows: Sequence[Sequence[Panel]]) -> bytes:
    """The first panel of a row is the truth, which lies in grey behind the others."""
    first, plane = rows[0][0], widest_plane(rows[0][0].positions)
    every = [panel for row in rows for panel in row]
    paint: tissue.Paint
    if first.labels is None:
        truth = first.features[:_MOST_CELLS].astype(float)
        direction = np.linalg.svd(truth - truth.mean(axis=0), full_matrices=False)[2][0]
        paint = Ramp.of("first principal component", first.features @ direction)
        columns = [panel.features @ direction for panel in every]
    else:
        paint = Legend.of("", (panel.labels for panel in every))
        columns = [paint.codes(panel.labels) for panel in every]
    drawn: list[tissue.Panel] = []
    for k, (panel, column) in enumerate(zip(every, columns, strict=True)):
        # Shuffled, so that no part of a slice is drawn over the rest.
        shown = np.random.default_rng(0).permutation(len(column))[:_MOST_CELLS]
        guess = k % len(rows[0])
        behind = drawn[-guess].positions if guess else None
        positions, colours = panel.positions[shown][:, plane], {paint.key: column[shown]}
        drawn.append(tissue.Panel(panel.title, positions, colours, bool(guess), behind))
    return png(tissue.slices_figure(drawn, [paint], len(rows[0])))
