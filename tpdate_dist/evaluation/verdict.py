"""What the scores say, in plain sentences."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from tpdate_dist.data.slices import Slice
from tpdate_dist.evaluation.names import ABLATION, BASELINES, joined, ranked
from tpdate_dist.evaluation.score import Record, cloud
from tpdate_dist.metrics.scores import MAX_CELLS, METRICS
from tpdate_dist.metrics.transport import TOLERANCE
from tpdate_dist.runs.run import Run
from tpdate_dist.runs.samples import sample_count

LEAST_VARIANCE = 0.9
# A coherence within this of 1 is about as near as one measured section's is to the next one's.
COHERENT = 0.15
# Rounding may move a state by this share of its size: ten units in the last place of a float32.
_ROUNDING = 1e-6
# Scores that differ by less are the same to any reader, however sure the difference is.
_NEGLIGIBLE = 1e-4
# The share by which a W₂ may be too high. SC-eMSE has no such bound, but errs less in practice.
_TRANSPORT_ERROR = TOLERANCE / 2


def verdict(run: Run, scores: Sequence[Record]) -> list[str]:
    sentences, partial = [], run.settings.overlap == "partial"
    for piece in run.slices.held_out:
        if records := {r["method"]: r for r in scores if r["time"] == piece.time}:
            reasons = ["in the tissue that it shares with both neighbours"] * partial
            reasons += ["equally many of each sample"] * (sample_count(piece) > 1)
            scored = min(record["cells_scored"] for record in records.values())
            cells = scored if reasons and scored < MAX_CELLS else piece.cells
            found = judge(records, run.settings.method, cells, _rounding(run, piece))
            found += [f"the cells that count are {joined(reasons)}."] if reasons else []
            sentences += [f"At {piece.label}, {sentence}" for sentence in found]
    if run.measured is None:
        sentences.append("This run keeps no measured values. Fit again to score it on genes.")
    return sentences


def tally(slices: Sequence[Sequence[Record]]) -> list[str]:
    """A sentence on several held-out slices together. Each has the model's record first."""
    slices = [[record for record in own if record.get("method") != ABLATION] for own in slices]
    if len(slices) < 2 or any(len(s) < 2 or s[0].get("discrepancy") is None for s in slices):
        return []
    outcomes: Counter[str] = Counter()
    for own, *baselines in slices:
        best = min(baselines, key=lambda record: record["discrepancy"])
        lead, margin = best["discrepancy"] - own["discrepancy"], best.get("discrepancy_margin")
        word = "better" if lead > 0 else "worse"
        if abs(lead) <= max(margin or 0, _NEGLIGIBLE):
            outcomes["about level"] += 1
        else:
            outcomes[f"{word}, perhaps by chance," if margin is None else f"clearly {word}"] += 1
    parts = [f"{words} on {count}" for words, count in outcomes.most_common()]
    return [
        f"Against the best baseline on each of {len(slices)} held-out slices, the model is "
        f"{joined(parts)}."
    ]


def judge(
    records: dict[str, Record], model: str, cells: int, rounding: Mapping[str, float] | None = None
) -> list[str]:
    """Sentences on the `records`, by method, of one held-out slice of `cells` cells."""
    own = records.get(model, {})
    baselines = {name: record for name, record in records.items() if name not in (model, ABLATION)}
    sentences = [*_lead(own, baselines), *_coherence(own), *_realism(own)]
    if ABLATION in records and own.get("discrepancy") is not None:
        ablation = f"its own plan without the network, {BASELINES[ABLATION]}"
        sentences.append(_against(own, records[ABLATION], ablation))
    sentences += _others(own, baselines, rounding or {})
    for method, record in records.items():
        ratio = record.get("variance_ratio")
        if ratio is not None and ratio < LEAST_VARIANCE:
            sentences.append(
                f"{BASELINES.get(method, 'the model')} keeps only {ratio:.0%} of the features' "
                "variance, which lowers the paper's distances without being more right."
            )
    scored = min(record["cells_scored"] for record in records.values())
    if scored < cells and any(name.endswith("_w2") for name in own):
        sentences.append(
            f"the paper's distances come from a subsample of {scored:,} of {cells:,} cells, the "
            "same for every method. They are larger than those between whole slices."
        )
    return sentences


def _lead(own: Record, baselines: Mapping[str, Record]) -> list[str]:
    """Sentences on the model against the best baseline that needs no model, and pooling."""
    if own.get("discrepancy") is None or not baselines:
        return []
    best = min(baselines, key=lambda method: baselines[method]["discrepancy"])
    sentences = [_against(own, baselines[best], f"the best baseline, {BASELINES[best]}")]
    if best != "pooled" and "pooled" in baselines:
        sentences.append(_against(own, baselines["pooled"], BASELINES["pooled"]))
    return sentences


def _against(own: Record, baseline: Record, name: str) -> str:
    ours, theirs = own["discrepancy"], baseline["discrepancy"]
    gap, margin = abs(ours - theirs), baseline.get("discrepancy_margin")
    other = f"{name} (discrepancy {ours:.3g} against {theirs:.3g})"
    differs = f"the model is {'better' if ours < theirs else 'worse'} than {other}."
    if gap < _NEGLIGIBLE:
        return f"the model is level with {other}."
    if margin is None:
        return f"{differs} The slice is too small to tell whether that is beyond noise."
    difference = f"The difference of {gap:.2g} ± {margin:.2g} is"
    if gap <= margin:
        return f"the model is about level with {other}. {difference} within noise."
    return f"{differs} {difference} beyond noise."


def _coherence(own: Record) -> list[str]:
    if (value := own.get("coherence")) is None:
        return []
    figure = f"the true slice (coherence {value:.2f})"
    if abs(value - 1) <= COHERENT:
        return [f"neighbouring cells are about as alike as in {figure}."]
    less, effect = ("less", "understate") if value < 1 else ("more", "overstate")
    return [
        f"neighbouring cells are {less} alike than in {figure}, so an analysis of niches or "
        f"domains will {effect} them."
    ]


def _realism(own: Record) -> list[str]:
    parts = []
    if own.get("true_zeros"):
        parts.append(f"has {own['zeros']:.0%} zeros (measured: {own['true_zeros']:.0%})")
    if own.get("variance_kept") is not None:
        parts.append(f"keeps {own['variance_kept']:.0%} of the median gene's variance")
    return [f"the predicted slice {joined(parts)}."] if parts else []


def _others(
    own: Record, baselines: Mapping[str, Record], rounding: Mapping[str, float]
) -> list[str]:
    """Each other score against its best baseline. A tie is within its accuracy or its rounding."""
    outcomes: dict[str, list[str]] = {"better": [], "level": [], "worse": []}
    for name, score in ranked(own).items():
        others = [record[name] for record in baselines.values() if record.get(name) is not None]
        if name == "discrepancy" or own[name] is None or not others:
            continue
        best = max(others) if score.best == "higher" else min(others)
        better = (own[name] > best) == (score.best == "higher")
        error = _TRANSPORT_ERROR if name in METRICS else _NEGLIGIBLE
        level = math.isclose(own[name], best, rel_tol=error, abs_tol=rounding.get(name, 0))
        outcomes["level" if level else "better" if better else "worse"].append(score.title)
    parts = [f"{word} in {joined(titles)}" for word, titles in outcomes.items() if titles]
    return (
        [f"against each score's best baseline, the model is {'; '.join(parts)}."] if parts else []
    )


def _rounding(run: Run, piece: Slice) -> dict[str, float]:
    """How far from 0 each score of a perfect guess at `piece` can be, given float32 states."""
    cells = cloud(run.slices, piece.states())
    x, s = (
        _ROUNDING * math.sqrt(np.square(values, dtype=float).sum(axis=1).mean())
        for values in (cells.features, cells.positions)
    )
    return {
        "expression_w2": x,
        "sc_emse": x**2 / run.slices.n_features,
        "spatial_w2": s,
        "spatial_mse": s**2,
        "fused_w2": math.hypot(x, run.aligned.summary["alpha"] * s),
        "pair_distortion": _ROUNDING,
    }
