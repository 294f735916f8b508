"""From the trials' outcomes to a ranked table, and what it does and does not show."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tpdate_dist.evaluation.names import BASELINES, title
from tpdate_dist.evaluation.score import Record
from tpdate_dist.interface.errors import Command, Option, TpdateError, spelled
from tpdate_dist.metrics.interval import CONFIDENCE, mean_interval
from tpdate_dist.pipeline.folding import COLLAPSE
from tpdate_dist.tuning.options import SweepOptions
from tpdate_dist.tuning.trial import Outcome, counted, mean_score, records_of

_ABOVE_ANY_SCORE = 1e12
_ENDS = ("discrepancy_low", "discrepancy_high")
_BESIDE = (*_ENDS, "coherence", "zeros", "true_zeros", "variance_kept")


@dataclass(frozen=True, eq=False)
class Ranking:
    """`within_noise` is None where there is no runner-up, or the noise was not measured.

    `notes` begin with the verdict and then the choice. `beside` has the figures that are shown
    beside a discrepancy, such as its interval, for "best" and for each baseline.
    """

    table: pd.DataFrame
    baselines: dict[str, dict[str, float]]
    within_noise: bool | None
    notes: list[str]
    beside: dict[str, dict[str, float]]


def merit(score: float, variance: float, least: float) -> float:
    """Settings are ranked by this, lowest first. Those below the `least` variance come last."""
    return _ABOVE_ANY_SCORE * (1 + least - variance) if variance < least else score


def rank(
    outcomes: Sequence[Outcome],
    baselines: Sequence[Record],
    options: SweepOptions,
    axes: Mapping[str, Sequence[float]],
) -> Ranking:
    groups: dict[tuple[float, float], list[Outcome]] = {}
    for outcome in sorted(outcomes, key=lambda o: (o.trial.eta, o.trial.lam, o.trial.seed)):
        groups.setdefault((outcome.trial.eta, outcome.trial.lam), []).append(outcome)
    if not any(outcome.status == "finished" for outcome in outcomes):
        reason = next(outcome.error for outcome in outcomes if outcome.error)
        raise TpdateError(f"None of the {len(outcomes)} trials finished. One failure: {reason}")

    rows = [_row(group, options) for group in groups.values()]
    merits = [merit(r[options.objective], r["variance_ratio"], options.min_variance) for r in rows]
    folded = [COLLAPSE in row["note"] and row["status"] == "finished" for row in rows]
    rows = [rows[index] for index in np.lexsort(np.array([merits, folded, np.isnan(merits)]))]
    if COLLAPSE in (best := rows[0])["note"]:
        raise TpdateError(f"Every setting of the sweep folds the tissue. {best['note']}")
    best["best"] = True
    records = {b["method"]: [r for r in baselines if r["method"] == b["method"]] for b in baselines}
    trivial = {who: _means(own, options.metrics) for who, own in records.items()}
    records["best"] = _finished(groups[best["eta"], best["lam"]])
    beside = {
        who: _means(own, [name for name in _BESIDE if all(r.get(name) is not None for r in own)])
        for who, own in records.items()
    }

    notes = [_verdict(best, trivial, beside, options.objective), _choice(rows, options)]
    within_noise = None
    if len(rows) > 1 and rows[1]["eligible"]:
        first, second = (_by_seed(groups[r["eta"], r["lam"]], options.objective) for r in rows[:2])
        within_noise, sentence = _noise(first, second, _name(rows[1]))
        notes.append(sentence)
    if len(rows) > 1:
        notes.append(
            f"Its score is optimistic, having been selected among {len(rows)} settings on these "
            "same slices. An unbiased score needs a slice that the sweep never saw."
        )
    notes += _edges(best, axes) if options.search == "grid" else []
    if failed := sum(outcome.status == "failed" for outcome in outcomes):
        notes.append(
            f"{failed} of {len(outcomes)} trials failed. The same {Command()} retries them."
        )
    if doubtful := sum(row["status"] == "finished" and bool(row["note"]) for row in rows):
        notes.append(f"{doubtful} scored setting(s) have a note in the table.")
    return Ranking(pd.DataFrame(rows), trivial, within_noise, notes, beside)


def _finished(group: Sequence[Outcome]) -> list[Record]:
    return [r for o in group if o.status == "finished" for r in records_of(o.reports)]


def _means(records: Sequence[Record], names: Sequence[str]) -> dict[str, float]:
    return {name: mean_score(records, name) for name in names}


def _by_seed(group: Sequence[Outcome], metric: str) -> dict[int, float]:
    finished = [outcome for outcome in group if outcome.status == "finished"]
    return {o.trial.seed: mean_score(records_of(o.reports), metric) for o in finished}


def _row(group: Sequence[Outcome], options: SweepOptions) -> dict[str, Any]:
    """Means over the held-out slices and the finished seeds. Without those there is no score."""
    scores = _means(_finished(group), options.metrics)
    seeds = list(_by_seed(group, options.objective).values())
    remarks = [outcome.error for outcome in group if outcome.error]
    remarks += [text for o in group for own in counted(o.reports) for text in own["warnings"]]
    return {
        "eta": group[0].trial.eta,
        "lam": group[0].trial.lam,
        **scores,
        "seed_sd": float(np.std(seeds, ddof=1)) if len(seeds) > 1 else np.nan,
        "seeds": len(seeds),
        "status": "finished" if seeds else group[0].status,
        "eligible": bool(seeds)
        and not scores["variance_ratio"] < options.min_variance
        and not any(COLLAPSE in text for text in remarks),
        "best": False,
        "note": spelled(" ".join(dict.fromkeys(remarks)), "command"),
    }


def _name(row: Mapping[str, Any]) -> str:
    return f"eta {row['eta']:.4g}, lam {row['lam']:.4g}"


def _choice(rows: Sequence[Mapping[str, Any]], options: SweepOptions) -> str:
    best, objective, least = rows[0], options.objective, options.min_variance
    figures = f"{title(objective)} {best[objective]:.4g}"
    figures += f", variance ratio {best['variance_ratio']:.4f}"
    if not best["eligible"]:
        return (
            f"No setting keeps {least:g} of the variance, so the one that keeps most is taken: "
            f"{_name(best)} ({figures}). Try other values, or lower {Option('min_variance')}."
        )
    passed_over = sum(row[objective] < best[objective] for row in rows)
    return f"Best: {_name(best)} ({figures})." + bool(passed_over) * (
        f" {passed_over} setting(s) score lower, but keep less than {least:g} of the variance, "
        "or fold the tissue."
    )


def _noise(
    best: Mapping[int, float], second: Mapping[int, float], name: str
) -> tuple[bool | None, str]:
    """A paired t interval for the lead, over the seeds that both settings have."""
    leads = np.array([second[seed] - best[seed] for seed in best if seed in second])
    if len(leads) < 2:
        lead = float(np.mean(list(second.values())) - np.mean(list(best.values())))
        return None, (
            f"It leads the next ({name}) by {lead:.2g}. Seed noise was not measured, so that may "
            f"be chance. {Option('repeats', 3)} measures it, and reuses these trials."
        )
    lead, margin = mean_interval(leads)
    return lead <= margin, (
        f"It is {'within' if lead <= margin else 'beyond'} seed noise of the next ({name}): it "
        f"leads by {lead:.2g} ± {margin:.2g} ({CONFIDENCE:.0%} interval over {len(leads)} seeds)."
    )


def _verdict(
    best: Mapping[str, Any],
    baselines: Mapping[str, Mapping[str, float]],
    beside: Mapping[str, Mapping[str, float]],
    objective: str,
) -> str:
    """Trials are scored apart from the baselines, so the two intervals are not paired."""
    rival = min(baselines, key=lambda method: baselines[method][objective])
    ours, theirs = best[objective], baselines[rival][objective]
    word = "better than" if ours < theirs else "worse than" if ours > theirs else "level with"
    sentence = (
        f"The best setting is {word} the best baseline, {BASELINES[rival]} "
        f"({title(objective)} {ours:.4g} against {theirs:.4g})."
    )
    low, high = ([beside[who].get(end, np.nan) for who in ("best", rival)] for end in _ENDS)
    if np.isnan([low, high]).any():
        return sentence
    if max(low) > min(high):
        return f"{sentence} Their intervals lie apart, so that is beyond noise."
    return f"{sentence} Their intervals overlap, so that may be noise."


def _edges(best: Mapping[str, Any], axes: Mapping[str, Sequence[float]]) -> list[str]:
    return [
        f"Its {name} is the {end} of the grid, so a better one may lie beyond."
        for name, values in axes.items()
        for end, value in (("smallest", values[0]), ("largest", values[-1]))
        if len(values) > 2 and best[name] == value != 0
    ]
