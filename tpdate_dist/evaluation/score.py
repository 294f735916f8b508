"""Scores of the model and the baselines on the held-out slices. Nothing is written here."""

import math
import warnings
from collections.abc import Collection, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from tpdate_dist.arrays import Floats, Ints
from tpdate_dist.data.slices import Slice, Slices
from tpdate_dist.errors import InputError, TpdateWarning
from tpdate_dist.evaluation.candidates import Candidate, candidate, true_states
from tpdate_dist.evaluation.coverage import equal_samples, in_common_tissue
from tpdate_dist.evaluation.expression import HeldOutExpression
from tpdate_dist.evaluation.names import AGREEMENT, BASELINES
from tpdate_dist.metrics.discrepancy import Discrepancy
from tpdate_dist.metrics.labels import label_agreement
from tpdate_dist.metrics.paired import pair_distortion, spatial_mse
from tpdate_dist.metrics.scores import METRICS, Cloud, score
from tpdate_dist.pipeline.run import Run
from tpdate_dist.prediction.columns import carried_labels
from tpdate_dist.prediction.moment import locate
from tpdate_dist.progress import Progress, Update, ignore

PAIRED_METRICS = ("spatial_mse", "pair_distortion")
GENE_METRICS = ("discrepancy", "coherence", "zeros", "variance_kept")
ALL_METRICS = (*GENE_METRICS, *METRICS, *PAIRED_METRICS, AGREEMENT)

Record = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Case:
    """A held-out slice, its states in the frame of the results, and each method's guess at it.

    `rows` are the held-out cells that are scored.
    """

    held_out: Slice
    truth: Floats
    candidates: dict[str, Candidate]
    rows: Ints

    @classmethod
    def of(cls, run: Run, held_out: Slice, truth: Floats, guesses: dict[str, Candidate]) -> Self:
        rows, guesses = in_common_tissue(run, held_out, truth, guesses)
        return cls(held_out, truth, guesses, equal_samples(held_out, rows))


def held_out_cases(run: Run, methods: Sequence[str] | None = None) -> list[Case]:
    """One for each held-out slice, among `methods`: by default the model and all baselines."""
    methods = _chosen("method", methods, (run.settings.method, *BASELINES))
    found = []
    for piece in _scorable(run):
        moment = locate(run.slices, piece.time)
        paired = _true_rows(run.slices.fitted[moment.pair], piece) is not None
        guesses = {method: candidate(run, moment, method, paired=paired) for method in methods}
        found.append(Case.of(run, piece, true_states(run, moment, piece), guesses))
    return found


def score_cases(
    run: Run,
    held: Sequence[Case],
    metrics: Sequence[str] | None = None,
    *,
    threads: int = 1,
    progress: Progress = ignore,
) -> list[Record]:
    """A record of time, method and scores for each guess. An undefined score is None."""
    wanted = _chosen("metric", metrics, ALL_METRICS)
    on_genes = bool(set(wanted) & set(GENE_METRICS))
    if on_genes and metrics is not None and run.measured is None:
        raise InputError(
            f"{run.root} has format 1, which keeps no measured values, so it has no discrepancy, "
            "coherence, zeros or variance_kept. Fit again, or choose among the other scores."
        )
    records: list[Record] = []
    total = sum(len(case.candidates) for case in held)
    progress(Update("evaluate", 0, total))
    pool = ThreadPoolExecutor(threads)
    try:
        with threadpool_limits(1):
            for case in held:
                papers = [pool.submit(_record, run, case, m, wanted) for m in case.candidates]
                genes = _on_genes(run, case, wanted, pool) if on_genes and run.measured else {}
                for method, paper in zip(case.candidates, papers, strict=True):
                    scores = genes.get(method, {}) | paper.result()
                    known = {name: x if math.isfinite(x) else None for name, x in scores.items()}
                    records.append({"time": case.held_out.time, "method": method, **known})
                    progress(Update("evaluate", len(records), total))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return records


def cloud(slices: Slices, states: Floats) -> Cloud:
    return Cloud(states[:, slices.modalities["features"]], states[:, slices.modalities["spatial"]])


def _on_genes(run: Run, case: Case, wanted: Collection[str], pool: Executor) -> dict[str, Record]:
    truth = HeldOutExpression(run, case.held_out, case.truth, case.rows)
    found = dict(zip(case.candidates, pool.map(truth.score, case.candidates.values()), strict=True))
    model = found[run.settings.method][0] if run.settings.method in found else None
    return {
        method: (_with_interval(own, model) if "discrepancy" in wanted else {})
        | {name: x for name, x in realism.items() if name.removeprefix("true_") in wanted}
        for method, (own, realism) in found.items()
    }


def _with_interval(own: Discrepancy, model: Discrepancy | None) -> Record:
    """A guess cannot be better than the truth, whatever the noise in the estimate."""
    mean, margin = own.interval()
    ends = np.maximum([mean, mean - margin, mean + margin], 0).tolist()
    record = dict(zip(("discrepancy", "discrepancy_low", "discrepancy_high"), ends, strict=True))
    if model is not None and model is not own:
        record["discrepancy_margin"] = own.minus(model).margin
    return record


def _record(run: Run, case: Case, method: str, wanted: Collection[str]) -> Record:
    slices, seed, guess = run.slices, run.settings.seed, case.candidates[method]
    predicted, truth = cloud(slices, guess.states), cloud(slices, case.truth[case.rows])
    alpha = run.aligned.summary["alpha"]
    scores = score(predicted, truth, alpha, seed=seed, only=set(wanted) & set(METRICS))
    cells_scored = scores.pop("cells_scored")

    rows = [_true_rows(slices.fitted[c.index], case.held_out, c.rows) for c in guess.origins]
    if all(found is not None for found in rows):
        same = np.concatenate([found for found in rows if found is not None])
        own = cloud(slices, case.truth[same]).positions
        if "spatial_mse" in wanted:
            scores["spatial_mse"] = spatial_mse(predicted.positions, own)
        if "pair_distortion" in wanted:
            scores["pair_distortion"] = pair_distortion(predicted.positions, own, seed=seed)
    if AGREEMENT in wanted:
        true_labels = case.held_out.labels()
        for key, labels in carried_labels(slices, guess.origins).items():
            scores[f"{AGREEMENT}_{key}"] = label_agreement(
                predicted.positions, labels, truth.positions, true_labels[key][case.rows]
            )
    return {name: float(x) for name, x in scores.items()} | {"cells_scored": cells_scored}


def _true_rows(source: Slice, held_out: Slice, rows: Ints | slice = slice(None)) -> Ints | None:
    """Where the `rows` of `source` are in the held-out slice, if all of them are there."""
    ids, true_ids = source.pair_ids(), held_out.pair_ids()
    if ids is None or true_ids is None or not (index := pd.Index(true_ids)).is_unique:
        return None
    found = index.get_indexer(ids[rows])
    return found if (found >= 0).all() else None


def _scorable(run: Run) -> list[Slice]:
    first, last = run.slices.fitted[0], run.slices.fitted[-1]
    inside = run.slices.inner_held_out
    if not inside:
        raise InputError(
            f"{run.root} has no held-out slice between {first.label} and {last.label}, so there is "
            "nothing to score on. Fit three or more slices, with --hold-out naming an inner one."
        )
    if outside := len(run.slices.held_out) - len(inside):
        warnings.warn(
            f"{outside} held-out slice(s) lie outside the fitted range and are not scored.",
            TpdateWarning,
            stacklevel=2,
        )
    return inside


def _chosen(kind: str, names: Sequence[str] | None, known: Sequence[str]) -> Sequence[str]:
    if names is None:
        return known
    names = [names] if isinstance(names, str) else names
    if not names or set(names) - set(known):
        raise InputError(f"The {kind}s are {list(names)}. Choose from {', '.join(known)}.")
    return names
