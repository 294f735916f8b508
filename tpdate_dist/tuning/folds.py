"""What the trials of a sweep share. A fold is one choice of held-out slices."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from tpdate_dist.evaluation.expression import HeldOutExpression
from tpdate_dist.evaluation.score import (
    GENE_METRICS,
    Case,
    Record,
    case_units,
    guess_at,
    held_out_expression,
    records_unit,
    scoring_unit,
)
from tpdate_dist.evaluation.stage import SCORING
from tpdate_dist.inputs.open import Inputs
from tpdate_dist.interface.errors import Command, InputError, Option, collecting_warnings
from tpdate_dist.interface.settings import Settings
from tpdate_dist.pipeline.aligning import align
from tpdate_dist.pipeline.checks import check_inputs
from tpdate_dist.pipeline.lagrangian import resolve_weights
from tpdate_dist.pipeline.prepare import keep_measured, prepare
from tpdate_dist.pipeline.workplace import Workplace
from tpdate_dist.runs.run import Run
from tpdate_dist.store import storage
from tpdate_dist.store.run_folder import Stage, fingerprint

# Straight lines follow a plan, so they differ from trial to trial.
BASELINES = ("copy-earlier", "copy-later", "pooled")
_EXPRESSIONS_KEPT = 16

_expressions: dict[tuple[str, float], HeldOutExpression] = {}


@dataclass(frozen=True)
class Fold:
    """A `run` that is prepared and aligned, but has no plans or networks: each trial adds its own.

    `reference` holds the held-out slices in the frame of the results, and the baselines' scores.
    """

    run: Run
    reference: Stage

    def default_eta(self, place: Workplace) -> float:
        run = self.run
        weights = resolve_weights(place, run.settings, run.slices, run.aligned, from_signal=True)
        return weights["spatial"][0]

    def score(
        self, place: Workplace, coupled: Stage, trained: Stage, metrics: Sequence[str]
    ) -> list[Record]:
        """Whatever a trial's seed, the same cells are carried and meet the same true cells."""
        run = replace(self.run, coupled=coupled, trained=trained)
        held_out = range(len(run.slices.inner_held_out))
        cases = [scoring_unit(run, partial(self._case, run, index)) for index in held_out]
        methods, metrics = [run.settings.method], _with_companions(metrics)
        return place.run(records_unit(run, cases, methods, metrics, self._expression))[0]

    def _case(self, run: Run, index: int) -> Case:
        piece, method = run.slices.inner_held_out[index], run.settings.method
        truth = storage.read_array(self.reference.path(str(index)))
        return Case.of(run, piece, truth, {method: guess_at(run, piece, method)})

    def _expression(self, run: Run, case: Case) -> HeldOutExpression:
        """The true slice's side of the scores on genes, which a process keeps for later trials."""
        key = self.reference.fingerprint, case.held_out.time
        if key not in _expressions:
            if len(_expressions) >= _EXPRESSIONS_KEPT:
                _expressions.clear()
            _expressions[key] = held_out_expression(run, case)
        return _expressions[key].with_run(run)


def check_folds(data: Any, settings: Settings, inputs: Inputs) -> list[tuple[Settings, Inputs]]:
    """The settings and inputs of each fold: one for `hold_out`, or one for each interior slice.

    The refit on all slices is checked too, so that it is not refused after the trials.
    """
    slices = inputs.joined
    if len(slices) < 3:
        raise InputError(
            f"There are only two slices, {slices[0].label} and {slices[-1].label}. A sweep scores "
            "each setting on a measured slice that lies between fitted ones, so there is nothing "
            f"to score on. Add a slice, or use {Command('fit')}, which chooses η and λ from the "
            "data."
        )
    if not settings.hold_out:
        folds = [replace(settings, hold_out=(piece.time,)) for piece in slices[1:-1]]
        return [(fold, _check_again(data, fold)) for fold in folds]
    first, *_, last = fitted = [piece for piece in slices if not piece.held_out]
    # A held-out sample does not count if its time has a fitted one, which every setting would copy.
    between = {piece.time for piece in slices} - {piece.time for piece in fitted}
    if not any(first.time < time < last.time for time in between):
        raise InputError(
            f"No held-out slice lies between {first.label} and {last.label}, so there is nothing "
            f"to score on. Give {Option('hold_out')} an inner slice, or drop it to score on each "
            "in turn."
        )
    _check_again(data, replace(settings, hold_out=()))
    return [(settings, inputs)]


def make_fold(place: Workplace, settings: Settings, inputs: Inputs, metrics: list[str]) -> Fold:
    prepared = prepare(place, settings, inputs)
    archived = keep_measured(place, settings, inputs, prepared) if place.recipe.measured else None
    aligned = align(place, settings, prepared)
    key = fingerprint(aligned.fingerprint, metrics, settings.of_stage("align"), SCORING)
    key = fingerprint(key, archived and archived.fingerprint, settings.preset, settings.axis)
    stage, unfitted = Stage.find(place.root, "reference", key), Stage(place.root, "unfitted", key)
    run = Run(settings, prepared, aligned, unfitted, unfitted, archived=archived)
    return Fold(run, stage if stage.finished else _write_reference(place, stage, run, metrics))


def _write_reference(place: Workplace, stage: Stage, run: Run, metrics: list[str]) -> Stage:
    # Without plans there is no growth to draw on.
    run = replace(run, settings=replace(run.settings, growth=False, total_mass=None))
    start, cases = time.perf_counter(), case_units(run, BASELINES)
    truths = [
        scoring_unit(run, partial(_write_truth, stage.path(str(index))), case, weight=0)
        for index, case in enumerate(cases)
    ]
    scores = place.run(records_unit(run, cases, BASELINES, _with_companions(metrics)), *truths)[0]
    return stage.finish(time.perf_counter() - start, {"scores": scores})


def _write_truth(url: str, case: Case) -> None:
    storage.write_array(url, case.truth)


def _with_companions(metrics: Sequence[str]) -> list[str]:
    """Zeros and the variance kept are shown beside a discrepancy, and cost nothing more."""
    return [*metrics, *GENE_METRICS * ("discrepancy" in metrics)]


def _check_again(data: Any, settings: Settings) -> Inputs:
    """Check the inputs for another fold, without repeating the first check's notes and warnings."""

    def hush(record: logging.LogRecord) -> bool:
        return False

    logger = logging.getLogger("tpdate_dist")
    logger.addFilter(hush)
    try:
        with collecting_warnings():
            return check_inputs(data, settings)
    finally:
        logger.removeFilter(hush)
