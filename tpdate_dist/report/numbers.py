"""The report's tables and curves, as JSON."""

from itertools import pairwise
from typing import Any

import numpy as np

from tpdate_dist.evaluation.names import SCORES, capitalised, describe
from tpdate_dist.evaluation.score import Record
from tpdate_dist.evaluation.verdict import tally, verdict
from tpdate_dist.interface.errors import spelled
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.report.page import png_url
from tpdate_dist.runs.run import Run
from tpdate_dist.runs.stages import read_solves
from tpdate_dist.store import storage
from tpdate_dist.store.manifest import SWEEP
from tpdate_dist.tuning import folder

_LOSS_POINTS = 200
_SETTINGS_LISTED = 200


def metrics(scores: list[Record]) -> list[dict[str, str]]:
    """Those that the records have, each with a title, what it measures and what is `best`."""
    names = dict.fromkeys(name for record in scores for name in record)
    ordered = [name for name in dict.fromkeys([*SCORES, *names]) if name in names]
    return [
        {"name": name, **score._asdict(), "title": capitalised(score.title)}
        for name in ordered
        if (score := describe(name))
    ]


def score_tables(run: Run, scores: list[Record]) -> list[dict[str, Any]]:
    """One for each held-out slice that was scored."""
    tables = []
    for piece in run.slices.held_out:
        if records := [record for record in scores if record["time"] == piece.time]:
            tables.append(
                {"label": piece.label, "records": records, "verdict": verdict(run, records)}
            )
    return tables


def headline(tables: list[dict[str, Any]]) -> list[str]:
    """The top of the page: the verdict on one held-out slice, or its first sentence on each."""
    if not tables:
        return [
            "This model is not scored: no inner slice was held out, so nothing here shows that it "
            "beats mixing the neighbours. To find out, fit with --hold-out naming an inner slice."
        ]
    if len(tables) == 1:
        return list(tables[0]["verdict"])
    return [*tally([t["records"] for t in tables]), *(t["verdict"][0] for t in tables)]


def solves(run: Run) -> list[dict[str, Any]]:
    pairs = zip(pairwise(run.slices.fitted), read_solves(run.coupled), strict=True)
    return [
        {
            "pair": f"{earlier.label} → {later.label}",
            "cost": _finite(solve.objective),
            "rounds": len(solve.objectives),
            "gap": _finite(solve.gap),
            "bound": solve.bound,
            "marginal_error": _finite(max(solve.row_error, solve.column_error)),
            "edges": solve.edges,
            "reason": solve.reason,
            "advice": solve.advice,
        }
        for (earlier, later), solve in pairs
    ]


def loss_curve(run: Run) -> tuple[list[int], Floats]:
    """The last step of each block of steps, and the block's mean loss."""
    losses = storage.read_array(run.trained.path("losses"))
    size = -(-len(losses) // _LOSS_POINTS)
    blocks = np.split(np.arange(len(losses)), range(size, len(losses), size))
    return [int(b[-1]) + 1 for b in blocks], np.array([losses[b].mean(dtype=float) for b in blocks])


def sweep_entries(root: str, method: str) -> dict[str, Any]:
    """The heat map and settings of a sweep, and its scores: its best run holds nothing out."""
    table, result = folder.read_table(root), SWEEP.read(root)["result"]
    names = [name for name in SCORES if name in result]
    records = [
        {"method": who}
        | {name: _finite(scores[name]) for name in names}
        | result.get("beside", {}).get(who if who in result["baselines"] else "best", {})
        for who, scores in ({method: result} | result["baselines"]).items()
    ]
    rows = [
        {name: _finite(row[name]) for name in ("eta", "lam", *names)}
        | {name: row[name] for name in ("status", "eligible", "best")}
        for row in table.head(_SETTINGS_LISTED).to_dict("records")
    ]
    picture = png_url(storage.read_bytes(storage.join(root, folder.HEATMAP)))
    notes = [spelled(note, "command") for note in result["notes"]]
    return {
        "sweep": {"picture": picture, "rows": rows, "settings": len(table), "columns": names},
        "verdict": notes,
        "metrics": metrics(records),
        "scores": [{"label": "", "records": records, "verdict": notes}],
    }


def _finite(value: float | None) -> float | None:
    return float(f"{value:.6g}") if value is not None and np.isfinite(value) else None
