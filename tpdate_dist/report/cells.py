"""The page's samples of cells, which together fit a fixed number of bytes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tpdate_dist.data.slices import Slice
from tpdate_dist.figures.framing import outside, windows
from tpdate_dist.figures.views import View
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.prediction.alignment import alignment_table, unwarped
from tpdate_dist.report.page import pack, pack_codes, ramp_entry
from tpdate_dist.report.sample import sample_rows
from tpdate_dist.report.views import RAMP_CELLS, Viewer, growth_ramp

# Plotly takes 4.8 MB of the page's 15, and base64 adds a third to these.
VIEW_BYTES = 5_000_000
MOST_CELLS = 15_000
_WARP_LINES = 250
# Of the figures of alignment, growth and uncertainty: in one slice, and in all.
_FEW_CELLS, _FEW_CELLS_IN_ALL = 4000, 50_000
_PATHS = 300

Document = dict[str, Any]


def views_of(
    viewer: Viewer, pairs: list[int], held_out: Sequence[Slice], index: int
) -> dict[tuple[float, int], View]:
    """What the page will ask of `viewer.at` within interval `pairs[index]`: most of its work."""
    stretches = _stretches(viewer, pairs, held_out)
    asked = [(time, _frame_cells(viewer, stretches, held_out)) for time in stretches[index]]
    if viewer.uncertain:
        asked += [(viewer.halfway(pairs[index]), most) for most in (_few(pairs), RAMP_CELLS)]
    return viewer.several(asked)


def tissue(viewer: Viewer, pairs: list[int], held_out: Sequence[Slice]) -> Document:
    """The slider's frames, each held-out slice beside the guesses at it, and the trajectories."""
    stretches = _stretches(viewer, pairs, held_out)
    stops = [time for stretch in stretches for time in stretch]
    ramps, most = viewer.ramps, _frame_cells(viewer, stretches, held_out)
    limits = [ramp.low for ramp in ramps], [ramp.high for ramp in ramps]

    def packed(views: Sequence[View]) -> list[Document]:
        return [
            entry | {"codes": pack_codes(v.codes), "values": pack(v.values, size=1, limits=limits)}
            for v, entry in zip(views, _framed(views), strict=True)
        ]

    frames = [viewer.at(time, most) for time in stops]
    contests = [packed(viewer.contest(piece, most)) for piece in held_out]
    start, paths = viewer.paths(0, stops, _PATHS)
    by_cell = paths.swapaxes(0, 1).reshape(-1, len(viewer.axes))
    return {
        "frames": packed(frames),
        "contests": contests,
        "paths": {"start": packed([start])[0], "positions": pack(by_cell), "window": _one(by_cell)},
    }


def alignment(viewer: Viewer, pairs: list[int]) -> Document | None:
    run = viewer.run
    if (run.settings.alignment, run.settings.overlap) == ("none", "full"):
        return None
    indices = sorted({k + side for k in pairs for side in (0, 1)})
    most = _few(indices)
    placed = {k: viewer.placement(k, most) for k in indices}
    ends = [(placed[k], placed[k + 1]) for k in pairs]
    table = alignment_table(run)
    return {
        "pairs": pairs,
        "links": [_link(viewer, k, table.iloc[k], most) for k in pairs],
        "windows": [[_one(a.before, b.before), _one(a.after, b.after)] for a, b in ends],
        "most": most,
        "slices": {
            k: {"label": p.label, "motion": p.motion}
            | {"before": pack(p.before), "after": pack(p.after)}
            for k, p in placed.items()
        },
    }


def _link(viewer: Viewer, pair: int, row: pd.Series, most: int) -> Document:
    """The pair's quality in words, which shown cells it shares, and where a warp took some from."""
    run, link = viewer.run, dict[str, Any](text="")
    rows = [sample_rows(piece, most) for piece in run.slices.fitted[pair : pair + 2]]
    if np.isfinite(row["quality"]):
        link["text"] = (
            f"Quality {row['quality']:.2f}: the correlation of their smoothed features where they "
            f"overlap. Two samples of one tissue would reach {np.nan_to_num(row['ceiling']):.2f}."
        )
    if run.settings.overlap == "partial":
        link["shared"] = [
            pack_codes(m[r, None]) for m, r in zip(run.shared(pair), rows, strict=True)
        ]
        link["text"] += (
            f" They share {row['shared_earlier']:.0%} and {row['shared']:.0%} of their cells; "
            "the others, shown pale, stay in place."
        )
    if row["warp"]:
        link["unwarped"] = pack(unwarped(run, pair + 1)[rows[1]][:_WARP_LINES])
        link["text"] += f" Lines show the warp, which moves the median cell by {row['warp']:.3g}."
    return link


def growth(viewer: Viewer, pairs: list[int]) -> Document | None:
    """For each interval a map of its earlier slice, and the mean factor of each coloured label."""
    run = viewer.run
    if not run.settings.growth:
        return None
    most = _few(pairs)
    views, doublings = zip(*(viewer.growth(k, most) for k in pairs), strict=True)
    maps = _framed(views)
    for entry, k, values in zip(maps, pairs, doublings, strict=True):
        factors = pd.Series(run.growth(k), dtype=float)
        rows = [("all cells", factors)]
        for legend in viewer.legends[:1]:
            codes = legend.codes(run.slices.fitted[k].labels()[legend.key])
            found = [(legend.names[c], of) for c, of in factors.groupby(codes) if c >= 0]
            found = sorted(found, key=lambda row: -len(row[1]))[: len(legend.colours)]
            rows += sorted(found, key=lambda row: -row[1].mean())
        entry["rows"] = [[name, len(of), of.mean()] for name, of in rows]
        entry["values"], entry["until"] = pack(values[:, None]), run.slices.fitted[k + 1].label
    return {"ramp": ramp_entry(growth_ramp(doublings)), "maps": maps}


def uncertainty(viewer: Viewer, pairs: list[int]) -> list[Document] | None:
    """For each interval a map of the prediction halfway, where the uncertainty is greatest."""
    if not viewer.uncertain:
        return None
    most = _few(pairs)
    views = [viewer.at(viewer.halfway(k), most) for k in pairs]
    maps, fitted = _framed(views), viewer.run.slices.fitted
    for entry, k, view in zip(maps, pairs, views, strict=True):
        values = view.values[:, -1:].astype(float)
        entry |= {"values": pack(values), "mean": values.mean(), "high": np.quantile(values, 0.9)}
        entry["between"] = f"{fitted[k].label} → {fitted[k + 1].label}"
    return maps


def _few(shown: Sequence[int]) -> int:
    return min(_FEW_CELLS, _FEW_CELLS_IN_ALL // len(shown))


def _frame_cells(viewer: Viewer, stretches: list[list[float]], held_out: Sequence[Slice]) -> int:
    values = len(viewer.genes.ramps) + viewer.uncertain
    cell_bytes = 2 * len(viewer.axes) + 2 * len(viewer.legends) + values
    views = sum(map(len, stretches)) + 3 * len(held_out)
    return min(MOST_CELLS, VIEW_BYTES // (cell_bytes * views))


def _stretches(viewer: Viewer, pairs: list[int], held_out: Sequence[Slice]) -> list[list[float]]:
    """The slider's times: each slice with some after it, among them the held-out times.

    An interval has more of them the longer it is, and the fewer the slices.
    """
    times = [piece.time for piece in viewer.run.slices.fitted]
    spans = np.diff(times)[pairs]
    counts = np.clip(12 // len(pairs), 1, 5) * 2 * spans / spans.mean()
    stretches = []
    for k, count in zip(pairs, np.maximum(np.rint(counts).astype(int), 2), strict=True):
        even, step = np.linspace(times[k], times[k + 1], count, endpoint=False, retstep=True)
        held = [piece.time for piece in held_out if times[k] < piece.time < times[k + 1]]
        clear = [t for t in even[1:].tolist() if all(abs(t - h) > step / 3 for h in held)]
        stretches.append([times[k], *sorted(clear + held)])
    return [*stretches, times[-1:]]


def _framed(views: Sequence[View]) -> list[Document]:
    return [
        {name: getattr(view, name) for name in ("time", "label", "kind", "total")}
        | {"positions": pack(view.positions), "window": window.T.tolist()}
        | {"outside": outside(view.positions, window)}
        for view, window in zip(views, windows([view.positions for view in views]), strict=True)
    ]


def _one(*positions: Floats) -> list[list[float]]:
    return windows([np.concatenate(positions)])[0].T.tolist()
