"""A sweep in order: the shared stages, the trials, the table, and the refit of the best."""

import logging
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from itertools import pairwise
from typing import Any

from tpdate_dist import __version__
from tpdate_dist.evaluation.names import title
from tpdate_dist.execution import planner
from tpdate_dist.execution.engine import Engine, choose_engine
from tpdate_dist.figures.canvas import png
from tpdate_dist.figures.heatmap import heatmap_figure
from tpdate_dist.interface.errors import warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.pipeline.couple import pair_size
from tpdate_dist.pipeline.fit import fit
from tpdate_dist.pipeline.opening import fitting_place, open_folder
from tpdate_dist.store import storage
from tpdate_dist.store.manifest import SWEEP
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
    with open_folder(SWEEP, root, data, settings, partial(check_folds, data)) as opened:
        settings, place = opened.settings, opened.place
        SWEEP.update(root, settings=settings.to_json(), written_by=__version__)
        as_paper = settings.preset == "paper" or not place.recipe.from_signal
        objective = options.objective or ("fused_w2" if as_paper else "discrepancy")
        options = replace(options, objective=objective)
        # The last fit computes where the first stages do, even though the trials start a Ray.
        small = choose_engine(settings, max(s.cells for s in opened.inputs.joined)) == "local"
        final = replace(settings, engine="local", address=None) if small else settings

        shared = replace(place, root=storage.join(root, "shared"))
        folds = [make_fold(shared, own, inputs, options.metrics) for own, inputs in opened.checked]
        axes = options.axes(settings, None if as_paper else folds[0].default_eta(shared))
        SWEEP.update(root, options=asdict(options) | axes)
        study = Study(root, folds, options.metrics, place.recipe)
        records = SweepRecords(opened.tracker, study, settings, options, opened.id)
        search = open_search(study, options, axes, settings.seed)
        ledger = Ledger(study, search, records, place.progress, opened.check_lock)
        if ledger.has_work() and settings.engine == "local":
            _run_here(place.engine(), study, ledger, settings.device)
        elif ledger.has_work():
            on_ray = replace(settings, engine="ray", quiet=True)
            with fitting_place(data, opened.inputs, root, on_ray) as tune:
                _run_on_tune(tune.engine(), study, ledger, gpu=settings.device == "cuda")

        baselines = [record for fold in folds for record in fold.reference.summary["scores"]]
        ranking = rank(ledger.outcomes, baselines, options, axes)
        opened.check_lock()
        best = _publish(root, ranking, options, records)
        _refit(data, root, final, best)
        found = {name: value for name, value in vars(ranking).items() if name != "table"}
        SWEEP.update(root, result=best | found)
    return ranking


def _refit(data: Any, root: str, settings: Settings, best: Mapping[str, float]) -> None:
    """Fit the best setting, without logging it: every MLflow run under the sweep is a trial."""
    logger.info("Fitting eta %.4g and lam %.4g on all slices.", best["eta"], best["lam"])
    final = replace(settings, eta=best["eta"], lam=best["lam"], hold_out=(), tracking_uri="none")
    fit(data, storage.join(root, folder.BEST), final)


def _run_here(engine: Engine, study: Study, ledger: Ledger, device: str) -> None:
    while trial := ledger.propose():
        for report in study.run(trial, engine, device):
            if not ledger.hear(trial, report):
                break


def _run_on_tune(engine: Engine, study: Study, ledger: Ledger, *, gpu: bool) -> None:
    from tpdate_dist.execution.tune import run_trials

    settings, slices = study.folds[0].run.settings, study.folds[0].run.slices
    cells = max(a.cells + b.cells for a, b in pairwise(slices.fitted))
    pair = pair_size(settings, cells, slices.n_columns)
    width = planner.trial_width(ledger.left(), pair, len(slices.fitted) - 1, engine.room())
    work = partial(study.run, engine=Engine("local", width), device="cuda" if gpu else "cpu")
    at_once = max(engine.workers // width, 1)
    needs: Any = {"cpus": width, "gpu": gpu, "memory": pair.memory(width, planner.Room(width))}
    run_trials(work, ledger, workers=at_once, check_nodes=engine.check_nodes, **needs)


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
