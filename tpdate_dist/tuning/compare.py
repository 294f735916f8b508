"""Several methods over several seeds, in one folder that holds each stage once.

Stages are named by their fingerprints, so all fits share the prepared slices, the methods of a
seed share its alignment, and tpdate and qot-straight share their plans.
"""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from tpdate_dist.evaluation.names import BASELINES
from tpdate_dist.evaluation.score import (
    ALL_METRICS,
    GENE_METRICS,
    Record,
    case_units,
    records_unit,
)
from tpdate_dist.evaluation.stage import scores_stage
from tpdate_dist.inputs.open import Inputs
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.interface.settings import METHODS, QOT_METHODS, Settings
from tpdate_dist.metrics.scores import MAX_CELLS
from tpdate_dist.pipeline.aligning import align
from tpdate_dist.pipeline.opening import open_folder
from tpdate_dist.pipeline.prepare import keep_measured, prepare
from tpdate_dist.pipeline.train import couple_and_train
from tpdate_dist.pipeline.workplace import Workplace
from tpdate_dist.runs.run import Run
from tpdate_dist.runs.stages import read_solves
from tpdate_dist.store.manifest import COMPARISON
from tpdate_dist.store.run_folder import fingerprint
from tpdate_dist.tracking import records

logger = logging.getLogger("tpdate_dist")


@dataclass(frozen=True)
class Design:
    """What is compared. `straight-lines` follows the plan of the first method."""

    methods: Sequence[str] = METHODS
    seeds: Sequence[int] = range(5)
    metrics: Sequence[str] = ALL_METRICS
    baselines: Sequence[str] = tuple(BASELINES)


@dataclass(frozen=True)
class Comparison:
    """The fits, seed by seed, and a record for each seed, held-out time and method or baseline."""

    runs: list[Run]
    scores: list[Record]


def compare(data: Any, root: str, settings: Settings, design: Design) -> Comparison:
    """Fit and score whatever `root` lacks. The method and the seed of `settings` are replaced."""
    found = Comparison([], [])
    with open_folder(COMPARISON, root, data, settings, _check_scorable) as folder:
        settings, inputs, place = folder.settings, folder.inputs, folder.place
        COMPARISON.update(root, settings=settings.to_json())
        if not place.recipe.measured:
            possible = [name for name in design.metrics if name not in GENE_METRICS]
            design = replace(design, metrics=possible or design.metrics)
            logger.info(
                "%s keeps no measured values. Compare in a new folder for discrepancy.", root
            )

        prepared = prepare(place, settings, inputs)
        archived = (
            keep_measured(place, settings, inputs, prepared) if place.recipe.measured else None
        )
        for seed in design.seeds:
            aligned = align(place, replace(settings, seed=seed), prepared)
            for method in design.methods:
                folder.check_lock()
                total = len(design.seeds) * len(design.methods)
                logger.info("Fit %d of %d: %s, seed %d.", len(found.runs) + 1, total, method, seed)
                custom = settings.lagrangian if method in QOT_METHODS else None
                own = replace(settings, method=method, seed=seed, lagrangian=custom)
                coupled, trained = couple_and_train(place, own, prepared, aligned)
                run = Run(own, prepared, aligned, coupled, trained, folder.id, archived=archived)
                baselines = design.baselines if method == design.methods[0] else ()
                scores = _score(place, run, [method, *baselines], design.metrics)

                records.log_scores(folder.tracker, run, scores)
                converged = all(solve.converged for solve in read_solves(coupled))
                for record in scores:
                    note = {"converged": converged} if record["method"] == method else {}
                    found.scores.append({"seed": seed, **record, **note})
                found.runs.append(run)
    return found


def _score(place: Workplace, run: Run, names: list[str], metrics: Sequence[str]) -> list[Record]:
    """The records of the model or baseline of each name. Each is kept, and computed only once."""
    keys = {name: fingerprint(name, _depends_on(run, name), sorted(metrics)) for name in names}
    stages = {name: scores_stage(run, key) for name, key in keys.items()}
    if missing := [name for name, stage in stages.items() if not stage.finished]:
        start = time.perf_counter()
        (scores,) = place.run(records_unit(run, case_units(run, missing), missing, metrics))
        seconds = (time.perf_counter() - start) / len(missing)
        for name in missing:
            own = [record for record in scores if record["method"] == name]
            for record in own:
                # A margin compares two guesses that were scored together, which stored ones may
                # not have been. In a comparison the noise is measured over the seeds.
                record.pop("discrepancy_margin", None)
            stages[name] = stages[name].finish(seconds, {"scores": own})
    return [record for stage in stages.values() for record in stage.summary["scores"]]


def _depends_on(run: Run, name: str) -> Any:
    """The last stage that shapes the scores of `name`, so that fits which share it share them."""
    if name not in BASELINES:
        return run.fingerprint
    if name == "straight-lines":
        return [run.coupled.fingerprint, run.settings.of_stage("predict")]
    # The seed enters a copy's scores only by aligning it, or by sampling cells or pairs of them.
    slices = run.slices
    seeded = (
        name == "pooled"
        or run.settings.overlap == "partial"
        or (run.settings.alignment != "none" if run.archived else run.settings.own_frames)
        or max(piece.cells for piece in slices.fitted + slices.held_out) > MAX_CELLS
        or slices.fitted[0].pair_ids() is not None
    )
    drawn = name == "pooled" and run.settings.of_stage("predict")
    return [(run.aligned if seeded else run.prepared).fingerprint, drawn]


def _check_scorable(settings: Settings, inputs: Inputs) -> None:
    if not any(piece.held_out for piece in inputs.slices):
        raise InputError(
            "No slice is held out, so there is nothing to compare on. Give three or more slices, "
            f"with {Option('hold_out')} naming an inner one."
        )
