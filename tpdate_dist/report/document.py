"""Everything that the page shows of a run."""

import copy
from collections.abc import Sequence
from datetime import UTC, datetime

from tpdate_dist import __version__
from tpdate_dist.anatomy.stack import likely_scale
from tpdate_dist.evaluation.names import BASELINES, capitalised
from tpdate_dist.evaluation.score import Record
from tpdate_dist.figures.colours import MOST_NAMES
from tpdate_dist.figures.views import View
from tpdate_dist.interface.errors import collecting_warnings, spelled
from tpdate_dist.pipeline.products import detached
from tpdate_dist.report import cells, numbers
from tpdate_dist.report.cells import Document
from tpdate_dist.report.flows import flow_entries
from tpdate_dist.report.genes import evenly
from tpdate_dist.report.page import pack, ramp_entry
from tpdate_dist.report.views import Viewer
from tpdate_dist.runs.run import Run

_MOST_INTERVALS, _MOST_HELD_OUT, _MOST_KEYS = 40, 12, 6
_LONGEST_NAME = 100

Views = dict[tuple[float, int], View]


def open_viewer(run: Run, genes: Sequence[str] | None) -> Viewer:
    keys = list(run.slices.fitted[0].labels())[:_MOST_KEYS]
    return Viewer(run, keys, genes, uncertain=run.measured is not None)


def shown_pairs(run: Run) -> list[int]:
    return evenly(range(len(run.slices.fitted) - 1), _MOST_INTERVALS)


def interval_views(index: int, viewer: Viewer) -> Views:
    """Those within one of the `shown_pairs`, which need nothing of the others."""
    own = copy.copy(viewer)
    own.run = run = detached(viewer.run)
    held_out = evenly(run.slices.inner_held_out, _MOST_HELD_OUT)
    return cells.views_of(own, shown_pairs(run), held_out, index)


def document(viewer: Viewer, scores: list[Record], views: Sequence[Views], named: bool) -> Document:
    """`views` are what `interval_views` has given. The viewer's genes may have been `named`."""
    viewer.known |= {key: view for own in views for key, view in own.items()}
    run, inner = viewer.run, viewer.run.slices.inner_held_out
    keys = list(run.slices.fitted[0].labels())
    tables = numbers.score_tables(run, scores)
    intervals = range(len(run.slices.fitted) - 1)
    pairs = shown_pairs(run)
    steps, loss = numbers.loss_curve(run)
    left_out = [
        f"{most} of the {len(items)} {what}"
        for items, most, what in (
            (intervals, _MOST_INTERVALS, "intervals between slices"),
            (inner, _MOST_HELD_OUT, "held-out slices"),
            (keys, _MOST_KEYS, "label columns"),
        )
        if len(items) > most
    ]
    # Placing a held-out slice may raise doubts, which bear on the verdict.
    with collecting_warnings() as doubts:
        tissue = cells.tissue(viewer, pairs, evenly(inner, _MOST_HELD_OUT))
    notes = [spelled(note, "command") for note in doubts + run.aligned.summary["notes"]]
    return {
        "about": _about(run) | {"left_out": left_out, "notes": notes},
        "axes": viewer.axes,
        "plane": viewer.plane,
        "legends": [
            {"key": legend.key, "names": _cut(legend.names), "total": legend.total}
            for legend in viewer.legends
        ],
        "genes": {
            "ramps": [ramp_entry(ramp) for ramp in viewer.ramps],
            "source": "obsm" if run.slices.genes is None else run.slices.expression,
            "named": named,
        },
        **tissue,
        "alignment": cells.alignment(viewer, pairs),
        "uncertainty": cells.uncertainty(viewer, pairs),
        "growth": cells.growth(viewer, pairs),
        "transitions": _transitions(viewer, pairs),
        "flows": flow_entries(run, viewer.legends),
        "methods": {name: capitalised(text) for name, text in BASELINES.items()},
        "metrics": numbers.metrics(scores),
        "scores": tables,
        "verdict": numbers.headline(tables),
        "solves": numbers.solves(run),
        "loss": {"steps": steps, "values": loss.tolist()},
    }


def _about(run: Run) -> Document:
    slices, settings = run.slices, run.settings
    eta, lam = run.coupled.summary["weights"]["spatial"]
    return {
        "time_key": slices.time_key,
        "fitted": [piece.label for piece in slices.fitted],
        "held_out": [piece.label for piece in slices.held_out],
        "cells": sum(piece.cells for piece in slices.fitted),
        "method": settings.method,
        "preset": settings.preset,
        "lagrangian": settings.to_json()["lagrangian"],
        "align": settings.alignment,
        "axis": settings.axis,
        "depth_scale": likely_scale(run) if settings.axis == "depth" else None,
        "growth": settings.growth,
        "tolerance": settings.tolerance,
        "eta": eta,
        "lam": lam,
        "fingerprint": run.fingerprint,
        "version": __version__,
        "written": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
    }


def _transitions(viewer: Viewer, pairs: list[int]) -> list[Document]:
    times = [piece.time for piece in viewer.run.slices.fitted]
    tables = [
        viewer.transitions(times[k], times[k + 1], legend.key)
        for legend in viewer.legends
        if 0 < legend.total <= MOST_NAMES
        for k in pairs
    ]
    return [
        {
            "key": table.key,
            "earlier": table.earlier,
            "later": table.later,
            "types": table.types,
            "rows": _cut(table.shares.index),
            "columns": _cut(table.shares.columns),
            "shares": pack(table.shares.to_numpy().reshape(-1, 1), limits=(0, 1)),
        }
        for table in tables
        if table.shares.size
    ]


def _cut(names: Sequence[str]) -> list[str]:
    return [name[:_LONGEST_NAME] for name in names]
