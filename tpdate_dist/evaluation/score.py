"""Scores of the model and the baselines on the held-out slices. Nothing is written here."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, Self

import numpy as np
import pandas as pd

from tpdate_dist.data.slices import Slice, Slices
from tpdate_dist.evaluation.candidates import Candidate, candidate, true_states
from tpdate_dist.evaluation.coverage import at_true_depth, equal_samples, in_common_tissue
from tpdate_dist.evaluation.expression import HeldOutExpression
from tpdate_dist.evaluation.names import AGREEMENT, BASELINES
from tpdate_dist.interface.errors import InputError, Option, warn
from tpdate_dist.metrics.discrepancy import Discrepancy
from tpdate_dist.metrics.labels import label_agreement
from tpdate_dist.metrics.paired import pair_distortion, spatial_mse
from tpdate_dist.metrics.scores import METRICS, Cloud, score
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.pipeline.products import detached, section_memory
from tpdate_dist.prediction.columns import carried_labels
from tpdate_dist.prediction.moment import locate
from tpdate_dist.runs.run import Run
from tpdate_dist.units import Unit

PAIRED_METRICS = ("spatial_mse", "pair_distortion")
GENE_METRICS = ("discrepancy", "coherence", "zeros", "variance_kept")
ALL_METRICS = (*GENE_METRICS, *METRICS, *PAIRED_METRICS, AGREEMENT)

Record = dict[str, Any]
# Prepares a case's true slice for the scores on genes. A sweep has a quicker way than the default.
Expression = Callable[[Run, "Case"], HeldOutExpression]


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
        guesses = {name: at_true_depth(run, held_out, truth, own) for name, own in guesses.items()}
        return cls(held_out, truth, guesses, equal_samples(held_out, rows))


def chosen_methods(run: Run, methods: Sequence[str] | None) -> Sequence[str]:
    """By default the model and all baselines."""
    return _chosen("method", methods, (run.settings.method, *BASELINES))


def case_units(run: Run, methods: Sequence[str]) -> list[Unit]:
    """A unit for each held-out slice, which gives its `Case`."""
    run, units = detached(run), []
    for piece in scorable(run):
        made = [scoring_unit(run, partial(_truth, run, piece))]
        made += [scoring_unit(run, partial(guess_at, run, piece, method)) for method in methods]
        units.append(scoring_unit(run, partial(_case, run, piece, methods), *made, weight=0))
    return units


def scoring_unit(run: Run, call: Callable[..., Any], *after: Unit, weight: float = 1) -> Unit:
    return Unit("evaluate", "scoring", call, after, 1, section_memory(run), weight)


def held_out_expression(run: Run, case: Case) -> HeldOutExpression:
    return HeldOutExpression(run, case.held_out, case.truth, case.rows)


def records_unit(
    run: Run,
    cases: Sequence[Unit],
    methods: Sequence[str],
    metrics: Sequence[str] | None = None,
    expression: Expression = held_out_expression,
) -> Unit:
    """A unit that gives each guess's time, method and scores. An undefined score is None."""
    wanted = _chosen("metric", metrics, ALL_METRICS)
    if metrics is not None and set(wanted) & set(GENE_METRICS) and run.measured is None:
        raise InputError(
            f"{run.root} keeps no measured values, so it has no discrepancy, "
            "coherence, zeros or variance_kept. Fit again, or choose among the other scores."
        )
    on_genes = gene_units(run, cases, methods, wanted, expression)
    return merged_unit(*on_genes, *paper_units(run, cases, methods, wanted))


def gene_units(
    run: Run,
    cases: Sequence[Unit],
    methods: Sequence[str],
    wanted: Collection[str] = ALL_METRICS,
    expression: Expression = held_out_expression,
) -> list[Unit]:
    """For each case, a unit that gives the records of the scores on genes, if any are wanted."""
    if run.measured is None or not set(wanted) & set(GENE_METRICS):
        return []
    run, units = detached(run), []
    for case in cases:
        truth = scoring_unit(run, partial(expression, run), _only(case))
        scores = [scoring_unit(run, _score_genes, truth, _only(case, name)) for name in methods]
        records = partial(_gene_records, run, wanted)
        units.append(_driver_unit("its records", records, case, *scores))
    return units


def paper_units(
    run: Run, cases: Sequence[Unit], methods: Sequence[str], wanted: Collection[str] = ALL_METRICS
) -> list[Unit]:
    """For each case and method, a unit that gives a list of one record, of the other scores."""
    call = partial(_paper_records, detached(run), wanted)
    return [scoring_unit(run, call, _only(case, name)) for case in cases for name in methods]


def merged_unit(*parts: Unit) -> Unit:
    """A unit that joins those records of the `parts` that have one time and method."""
    return _driver_unit("its table", _merged, *parts)


def cloud(slices: Slices, states: Floats) -> Cloud:
    return Cloud(states[:, slices.modalities["features"]], states[:, slices.modalities["spatial"]])


def _truth(run: Run, piece: Slice) -> Floats:
    return true_states(run, locate(run.slices, piece.time), piece)


def guess_at(run: Run, piece: Slice, method: str) -> Candidate:
    moment = locate(run.slices, piece.time)
    paired = _true_rows(run.slices.fitted[moment.pair], piece) is not None
    return candidate(run, moment, method, paired=paired)


def _case(
    run: Run, piece: Slice, methods: Sequence[str], truth: Floats, *guesses: Candidate
) -> Case:
    return Case.of(run, piece, truth, dict(zip(methods, guesses, strict=True)))


def _only(case: Unit, *methods: str) -> Unit:
    """The case with just these guesses, so that no others are sent to a worker."""

    def select(whole: Case) -> Case:
        return replace(whole, candidates={name: whole.candidates[name] for name in methods})

    return _driver_unit("a guess", select, case)


def _driver_unit(name: str, call: Callable[..., Any], *after: Unit) -> Unit:
    return Unit("evaluate", name, call, after, weight=0, kind="driver")


def _score_genes(truth: HeldOutExpression, case: Case) -> tuple[Discrepancy, dict[str, float]]:
    return truth.score(*case.candidates.values())


def _gene_records(
    run: Run, wanted: Collection[str], case: Case, *scores: tuple[Discrepancy, dict[str, float]]
) -> list[Record]:
    found = dict(zip(case.candidates, scores, strict=True))
    model = found[run.settings.method][0] if run.settings.method in found else None
    records = []
    for method, (discrepancy, realism) in found.items():
        own = _with_interval(discrepancy, model) if "discrepancy" in wanted else {}
        own |= {name: x for name, x in realism.items() if name.removeprefix("true_") in wanted}
        records.append(_record(case, method, own))
    return records


def _record(case: Case, method: str, scores: Record) -> Record:
    known = {name: float(x) if math.isfinite(x) else None for name, x in scores.items()}
    return {"time": case.held_out.time, "method": method, **known}


def _merged(*parts: list[Record]) -> list[Record]:
    merged: dict[tuple[float, str], Record] = {}
    for record in chain(*parts):
        merged.setdefault((record["time"], record["method"]), {}).update(record)
    return list(merged.values())


def _with_interval(own: Discrepancy, model: Discrepancy | None) -> Record:
    """The discrepancy and its interval, cut off at 0, below which only noise could take them."""
    mean, margin = own.interval()
    ends = np.maximum([mean, mean - margin, mean + margin], 0).tolist()
    record = dict(zip(("discrepancy", "discrepancy_low", "discrepancy_high"), ends, strict=True))
    if model is not None and model is not own:
        record["discrepancy_margin"] = own.minus(model).margin
    return record


def _paper_records(run: Run, wanted: Collection[str], case: Case) -> list[Record]:
    """The paper's scores of the case's only guess."""
    slices, seed, [(method, guess)] = run.slices, run.settings.seed, case.candidates.items()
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
    return [_record(case, method, scores) | {"cells_scored": cells_scored}]


def _true_rows(source: Slice, held_out: Slice, rows: Ints | slice = slice(None)) -> Ints | None:
    """Where the `rows` of `source` are in the held-out slice, if all of them are there."""
    ids, true_ids = source.pair_ids(), held_out.pair_ids()
    if ids is None or true_ids is None or not (index := pd.Index(true_ids)).is_unique:
        return None
    found = index.get_indexer(ids[rows])
    return found if (found >= 0).all() else None


def scorable(run: Run) -> list[Slice]:
    first, last = run.slices.fitted[0], run.slices.fitted[-1]
    inside = run.slices.inner_held_out
    if not inside:
        raise InputError(
            f"{run.root} has no held-out slice between {first.label} and {last.label}, so there "
            f"is nothing to score on. Fit three or more slices, with {Option('hold_out')} naming "
            "an inner one."
        )
    if outside := len(run.slices.held_out) - len(inside):
        warn(f"{outside} held-out slice(s) lie outside the fitted range and are not scored.")
    return inside


def _chosen(kind: str, names: Sequence[str] | None, known: Sequence[str]) -> Sequence[str]:
    if names is None:
        return known
    names = [names] if isinstance(names, str) else names
    if not names or set(names) - set(known):
        raise InputError(f"The {kind}s are {list(names)}. Choose from {', '.join(known)}.")
    return list(dict.fromkeys(names))
