"""What the scores say, in plain sentences."""

from collections.abc import Sequence

from tpdate_dist.pipeline.run import Run
from tpdate_dist.pipeline.score import AGREEMENT, Record

LEAST_VARIANCE = 0.9
_NOT_RANKED = ("time", "method", "variance_ratio", "cells_scored")


def verdict(run: Run, scores: Sequence[Record]) -> list[str]:
    sentences = []
    for piece in run.slices.held_out:
        if records := {r["method"]: r for r in scores if r["time"] == piece.time}:
            found = judge(records, run.settings.method, piece.cells)
            sentences += [f"At {piece.label}, {sentence}" for sentence in found]
    return sentences


def judge(records: dict[str, Record], model: str, cells: int) -> list[str]:
    """Sentences on the `records`, by method, of one held-out slice of `cells` cells."""
    sentences = []
    baselines = {method: record for method, record in records.items() if method != model}
    if model in records and baselines:
        for method, record in baselines.items():
            if lost := _not_beaten(records[model], record):
                sentences.append(f"{model} does not beat {method} on {', '.join(lost)}.")
        sentences = sentences or [f"{model} beats {', '.join(baselines)} on every score."]
    for method, record in records.items():
        ratio = record.get("variance_ratio")
        if ratio is not None and ratio < LEAST_VARIANCE:
            sentences.append(
                f"{method} has a low variance ratio, {ratio:.2f}. Shrunken features lower the "
                "expression and fused scores without being more right."
            )
    scored = min(record["cells_scored"] for record in records.values())
    if scored < cells:
        sentences.append(
            f"the distances come from a subsample of {scored:,} of {cells:,} cells, the same for "
            "every method. They are larger than those between whole slices."
        )
    return sentences


def _not_beaten(model: Record, baseline: Record) -> list[str]:
    lost = []
    for name, value in model.items():
        if name not in _NOT_RANKED and value is not None and baseline.get(name) is not None:
            beaten = (
                value > baseline[name] if name.startswith(AGREEMENT) else value < baseline[name]
            )
            if not beaten:
                lost.append(name)
    return lost
