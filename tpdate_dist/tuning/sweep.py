"""A sweep in order: the shared stages, the trials, the table, and the refit of the best."""

import logging
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from itertools import pairwise
from typing import Any

from tpdate_dist import __version__
from tpdate_dist.evaluation.names import title
from tpdate_dist.execution import planner
from tpdate_dist.execution.engine import Engine, choose_engine, keeping_ray, open_engine
from tpdate_dist.figures.canvas import png
from tpdate_dist.figures.heatmap import heatmap_figure
from tpdate_dist.inputs.open import Inputs
from tpdate_dist.interface.errors import warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.pipeline.couple import pair_size
from tpdate_dist.pipeline.fit import fit, fitting_place
from tpdate_dist.pipeline.further_flows import load_function
from tpdate_dist.pipeline.workplace import explaining_write_errors
from tpdate_dist.runs.stages import read_slices
from tpdate_dist.store import lock, storage
from tpdate_dist.store.damage import mending
from tpdate_dist.store.manifest import SWEEP
from tpdate_dist.tracking.tracker import open_tracker
from tpdate_dist.tuning import folder
from tpdate_dist.tuning.folds import check_folds, make_fold
from tpdate_dist.tuning.ledger import Ledger
from tpdate_dist.tuning.options import SweepOptions
from tpdate_dist.tuning.ranking import Ranking, rank
from tpdate_dist.tuning.records import SweepRecords
from tpdate_dist.tuning.search import open_search
from tpdate_dist.tuning.trial import Study

logger = logging.getLogger("tpdate_dist")


def sweep(data: Any, root: str, settings: Settings, options: SweepOptions) -> Ranking:
    """Run whichever trials `root` lacks, rank them, and fit the best on all slices."""
    options.axes(settings)
    with explaining_write_errors(root), keeping_ray(), ExitStack() as stack:
        SWEEP.check_destination(root)
        if settings.self_driven is not None:
            load_function(settings.self_driven)
        recipe = SWEEP.recipe(root)
        settings = settings.with_steps(recipe.one_network)
        checked = check_folds(data, settings)
        inputs = checked[0][1]
        check_lock = stack.enter_context(lock.writing(root))
        folder_id = SWEEP.update(root, settings=settings.to_json(), written_by=__version__)["id"]
        stack.enter_context(mending(root))
        papers = not recipe.from_signal or settings.preset == "paper"
        objective = options.objective or ("fused_w2" if papers else "discrepancy")
        options = replace(options, objective=objective)
        tracker = stack.enter_context(open_tracker(settings.tracking_uri, root))

        on_tune = settings if settings.engine == "local" else replace(settings, engine="ray")
        place = stack.enter_context(fitting_place(data, inputs, root, on_tune))
        shared = replace(place, root=storage.join(root, "shared"), recipe=recipe)
        if here := _small_and_here(settings, inputs):
            local = replace(settings, engine="local", address=None)
            threads = stack.enter_context(open_engine(local, 0))
            shared = replace(shared, engine=lambda: threads)

        folds = [make_fold(shared, *fold, options.metrics) for fold in checked]
        axes = options.axes(settings, None if papers else folds[0].default_eta(shared))
        SWEEP.update(root, options=asdict(options) | axes)
        study = Study(root, folds, options.metrics, recipe)
        records = SweepRecords(tracker, study, settings, options, folder_id)
        search = open_search(study, options, axes, settings.seed)
        ledger = Ledger(study, search, records, place.progress, check_lock)
        if ledger.has_work():
            _run_trials(place.engine(), study, ledger, settings.device, ledger.left())

        baselines = [record for fold in folds for record in fold.baselines]
        ranking = rank(ledger.outcomes, baselines, options, axes)
        check_lock()
        best = _publish(root, ranking, options, records)
        _refit(data, root, local if here else settings, best)
        found = {
            "within_noise": ranking.within_noise,
            "notes": ranking.notes,
            "beside": ranking.beside,
        }
        SWEEP.update(root, result=best | found | {"baselines": ranking.baselines})
    return ranking


def _small_and_here(settings: Settings, inputs: Inputs) -> bool:
    """Whether to prepare and refit in this process, as a fit would."""
    cells = max(piece.cells for piece in inputs.joined)
    return choose_engine(settings, cells) == "local"


def _refit(data: Any, root: str, settings: Settings, best: Mapping[str, float]) -> None:
    """Untracked, so that every MLflow run under the sweep is a trial."""
    logger.info("Fitting eta %.4g and lam %.4g on all slices.", best["eta"], best["lam"])
    final = replace(settings, eta=best["eta"], lam=best["lam"], hold_out=(), tracking_uri="none")
    fit(data, storage.join(root, folder.BEST), final)


def _run_trials(engine: Engine, study: Study, ledger: Ledger, device: str, trials: int) -> None:
    if engine.name == "local":
        while trial := ledger.propose():
            for report in study.run(trial, engine, device):
                if not ledger.hear(trial, report):
                    break
        return

    from tpdate_dist.execution.tune import run_trials

    gpu, fold = device == "cuda", study.folds[0]
    slices = read_slices(fold.prepared)
    cells = max(a.cells + b.cells for a, b in pairwise(slices.fitted))
    pair = pair_size(fold.settings, cells, slices.n_columns)
    width = planner.trial_width(trials, pair, len(slices.fitted) - 1, engine.room())
    work = partial(study.run, engine=Engine("local", width), device="cuda" if gpu else "cpu")
    at_once = max(engine.workers // width, 1)
    run_trials(work, ledger, workers=at_once, cpus=width, gpu=gpu, check_nodes=engine.check_nodes)


def _publish(
    root: str, ranking: Ranking, options: SweepOptions, records: SweepRecords
) -> dict[str, float]:
    """Write the table and its picture before the refit, which they should outlive if it fails."""
    table = ranking.table
    SWEEP.update(root, result=None)
    objective, grid = options.objective, options.search == "grid"
    heatmap = heatmap_figure(table, objective, title(objective), options.min_variance, grid=grid)
    files = {folder.TABLE: table.to_csv(index=False).encode(), folder.HEATMAP: png(heatmap)}
    for name, content in files.items():
        storage.write_bytes(storage.join(root, name), content)
    best = {name: float(table[name].iloc[0]) for name in ("eta", "lam", *options.metrics)}
    groups = {"best": best} | ranking.baselines
    records.conclude({f"{g}/{k}": v for g, row in groups.items() for k, v in row.items()}, files)
    if not table["eligible"].iloc[0]:
        warn(ranking.notes[1])
    return best
