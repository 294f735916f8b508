"""Scores over seeds: their means, and which differences exceed the noise."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tpdate_dist.evaluation.names import BASELINES, WITHOUT_MODEL, describe, joined, ranked
from tpdate_dist.evaluation.score import Record
from tpdate_dist.evaluation.verdict import LEAST_VARIANCE
from tpdate_dist.metrics.interval import Interval, mean_interval


def summarise(scores: Sequence[Record]) -> pd.DataFrame:
    """A row for each time and method, baselines last: `seeds`, `<score>_mean`, `<score>_std`.

    The standard deviation is the sample's, with n − 1.
    """
    table = pd.DataFrame(scores)
    names = [name for name in table if describe(name) or name == "true_zeros"]
    groups = table.astype(dict.fromkeys(names, float)).groupby(["time", "method"], sort=False)
    columns = {"seeds": groups.size()}
    for name in names:
        columns |= {f"{name}_mean": groups[name].mean(), f"{name}_std": groups[name].std()}
    summary = pd.DataFrame(columns).reset_index()
    order = np.lexsort((summary["method"].isin(list(BASELINES)), summary["time"]))
    return summary.iloc[order].reset_index(drop=True)


def difference(scores: pd.DataFrame, name: str, method: str, other: str) -> Interval:
    """`method` minus `other` in the records of one time, paired by seed, with Student's t."""
    by_seed = scores.pivot(index="seed", columns="method", values=name).astype(float)
    return mean_interval((by_seed[method] - by_seed[other]).dropna().to_numpy())


def conclusions(scores: Sequence[Record]) -> list[str]:
    """Sentences on the first method against each other one, and on what casts doubt on a row."""
    table, summary = pd.DataFrame(scores), summarise(scores)
    sentences = []
    for time, rows in summary.groupby("time"):
        first, *others = rows["method"]
        at_time = table[table["time"] == time]
        sentences += _lead(at_time, rows, f"At {time:g}, {first}")
        if np.isfinite(own := rows.iloc[0].get("coherence_mean", np.nan)):
            sentences.append(
                f"At {time:g}, {first} has a coherence of {own:.2f}; 1 is the truth's."
            )
        if rows["seeds"].min() > 1:
            found = ((BASELINES.get(o, o), _against(at_time, first, o)) for o in others)
            sentences += [f"At {time:g}, {first} against {o}: {text}." for o, text in found if text]
        for row in rows.to_dict("records"):
            if row.get("variance_ratio_mean", 1) < LEAST_VARIANCE:
                sentences.append(
                    f"At {time:g}, {row['method']} has a low variance ratio, "
                    f"{row['variance_ratio_mean']:.2f}, which flatters its expression scores."
                )
    failed = table[table["converged"].eq(False)].groupby("method", sort=False)["seed"].nunique()
    sentences += [f"A plan of {m} has not converged at {n} seed(s)." for m, n in failed.items()]
    if summary["seeds"].min() == 1:
        sentences.append("One seed cannot tell a difference from noise.")
    return sentences


def _lead(scores: pd.DataFrame, summary: pd.DataFrame, subject: str) -> list[str]:
    """A sentence on the first method against the best baseline that needs no model."""
    if "discrepancy" not in scores or not summary["method"].isin(WITHOUT_MODEL).any():
        return []
    means = summary.set_index("method")["discrepancy_mean"]
    best = means[means.index.isin(WITHOUT_MODEL)].idxmin()
    gap = difference(scores, "discrepancy", means.index[0], best)
    word = "better than" if gap.mean < 0 else "worse than"
    if abs(gap.mean) <= np.nan_to_num(gap.margin):
        word = "about level with"
    noise = f" That is {'beyond' if gap.clear else 'within'} the noise between seeds."
    return [
        f"{subject} is {word} the best baseline, {BASELINES[best]} (discrepancy "
        f"{means.iloc[0]:.3g} against {means[best]:.3g}).{noise if np.isfinite(gap.margin) else ''}"
    ]


def _against(scores: pd.DataFrame, method: str, other: str) -> str:
    outcomes: dict[str, list[str]] = {"better": [], "worse": [], "within noise": []}
    for name, score in ranked(scores).items():
        gap = difference(scores, name, method, other)
        if np.isfinite(gap.margin):
            better = (gap.mean > 0) == (score.best == "higher")
            word = ("better" if better else "worse") if gap.clear else "within noise"
            outcomes[word].append(score.title)
    return "; ".join(f"{word} in {joined(titles)}" for word, titles in outcomes.items() if titles)
