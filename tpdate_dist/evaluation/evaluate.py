"""Stage 5: the scores and their picture, kept in the run folder and logged to MLflow."""

import logging
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from tpdate_dist.evaluation.names import BASELINES
from tpdate_dist.evaluation.score import (
    Case,
    Record,
    case_units,
    chosen_methods,
    cloud,
    gene_units,
    merged_unit,
    paper_units,
    records_unit,
    scoring_unit,
)
from tpdate_dist.evaluation.stage import scores_stage
from tpdate_dist.interface.errors import Option, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.pipeline.products import detached, make
from tpdate_dist.pipeline.workplace import Workplace
from tpdate_dist.prediction.columns import carried_labels
from tpdate_dist.runs.run import Run
from tpdate_dist.store import lock, run_folder, storage
from tpdate_dist.store.run_folder import Stage
from tpdate_dist.tracking import records
from tpdate_dist.tracking.tracker import loading_recorder, open_tracker
from tpdate_dist.units import Unit

if TYPE_CHECKING:
    # The driver has no need to import matplotlib.
    from tpdate_dist.figures.comparison import Panel

PICTURE = "comparison.png"
_CREDENTIALS = ("MLFLOW_TRACKING_TOKEN", "MLFLOW_TRACKING_PASSWORD", "MLFLOW_TRACKING_AUTH")

logger = logging.getLogger("tpdate_dist")


@dataclass(frozen=True)
class Evaluation:
    """`picture` is where the picture is kept, or None if it is not."""

    scores: list[Record]
    picture: str | None = None


def evaluate(
    run: Run,
    settings: Settings,
    *,
    methods: Sequence[str] | None = None,
    metrics: Sequence[str] | None = None,
) -> Evaluation:
    """Score a run folder's model, where `settings` say to compute.

    Their `tracking_uri` replaces the one that the folder remembers.
    """
    product = partial(evaluating, run, settings.tracking_uri, methods=methods, metrics=metrics)
    return make(run, settings, product)[0]


@contextmanager
def evaluating(
    run: Run,
    tracking_uri: str | None,
    place: Workplace,
    *,
    methods: Sequence[str] | None = None,
    metrics: Sequence[str] | None = None,
) -> Iterator[Unit]:
    """A `Product` of an `Evaluation`. It is kept and logged only with all methods and metrics."""
    stage, whole = scores_stage(run), methods is None and metrics is None
    if stage.finished and whole:
        yield Unit(
            "evaluate", "its record", partial(_stored, run, stage, tracking_uri), kind="driver"
        )
        return
    cases = case_units(run, methods := chosen_methods(run, methods))
    if not whole:
        scores = records_unit(run, cases, methods, metrics)
        yield Unit("evaluate", "its table", Evaluation, [scores], weight=0, kind="driver")
        return
    on_genes = gene_units(run, cases, methods)
    scores = merged_unit(*on_genes, *paper_units(run, cases, methods))
    # The picture needs only the discrepancies, so it is drawn beside the paper's scores.
    picture = scoring_unit(run, partial(_picture, detached(run)), merged_unit(*on_genes), *cases)
    with loading_recorder(tracking_uri or run.settings.tracking_uri):
        keep = partial(_keep, place, run, stage, tracking_uri)
        yield Unit("evaluate", "its record", keep, [picture, scores], weight=0, kind="driver")


def _stored(run: Run, stage: Stage, tracking_uri: str | None) -> Evaluation:
    scores = stage.summary["scores"]
    if tracking_uri:
        _log(run, tracking_uri, scores, storage.read_bytes(stage.path(PICTURE)))
    return Evaluation(scores, stage.path(PICTURE))


def _picture(run: Run, scores: list[Record], *cases: Case) -> bytes:
    from tpdate_dist.figures.comparison import comparison_png

    return comparison_png([_panels(run, case, scores) for case in cases])


def _keep(
    place: Workplace,
    run: Run,
    stage: Stage,
    tracking_uri: str | None,
    picture: bytes,
    scores: list[Record],
) -> Evaluation:
    try:
        with lock.writing(run.root):
            if (current := Run.load(run.root)).fingerprint != run.fingerprint:
                raise lock.Busy("it has been fitted again")
            storage.write_bytes(stage.path(PICTURE), picture)
            stage = place.finish(stage, {"scores": scores})
            run_folder.commit(run.root, [*current.kept(), stage])
            _log(run, tracking_uri or _remembered_uri(run), scores, picture)
    except (lock.Busy, OSError) as error:
        reason = "another command is writing to it" if isinstance(error, lock.Busy) else error
        logger.info("The scores and their picture are not kept in %s: %s.", run.root, reason)
        if tracking_uri:
            _log(run, tracking_uri, scores, picture)
        return Evaluation(scores)
    return Evaluation(scores, stage.path(PICTURE))


def _log(run: Run, uri: str | None, scores: list[Record], picture: bytes) -> None:
    with open_tracker(uri, run.root) as tracker:
        records.log_scores(tracker, run, scores, picture)


def _remembered_uri(run: Run) -> str | None:
    """The fit's tracking store, as far as a folder from someone else can be trusted with it.

    It must not make us write to a file of its choice, or send this user's credentials anywhere.
    """
    uri = run.settings.tracking_uri
    if uri is None or uri in ("none", os.environ.get("MLFLOW_TRACKING_URI")):
        return uri
    signed_in = any(map(os.environ.get, _CREDENTIALS)) or _has_credentials_file()
    if uri.startswith(("http://", "https://")) and not signed_in:
        logger.info("Logging the scores to %s, as the fit did.", uri)
        return uri
    if uri.startswith("sqlite:///") and _tracks(Path(uri.removeprefix("sqlite:///")), run.id):
        return uri
    warn(
        f"The scores are not logged to {uri}, which only the run folder names. To log them, "
        f"evaluate again with {Option('tracking_uri')}."
    )
    return "none"


def _has_credentials_file() -> bool:
    return os.path.exists(os.path.expanduser("~/.mlflow/credentials"))


def _tracks(database: Path, folder_id: str) -> bool:
    try:
        with closing(sqlite3.connect(f"{database.absolute().as_uri()}?mode=ro", uri=True)) as store:
            query = "SELECT 1 FROM tags WHERE key = ? AND value = ?"
            return store.execute(query, [records.FOLDER_TAG, folder_id]).fetchone() is not None
    except sqlite3.Error:
        return False


def _panels(run: Run, case: Case, scores: list[Record]) -> "list[Panel]":
    from tpdate_dist.figures.comparison import Panel

    slices, held_out, rows = run.slices, case.held_out, case.rows
    key = next(iter(held_out.labels()), None)
    shown = {"truth": (case.truth[rows], {k: v[rows] for k, v in held_out.labels().items()})}
    for method in (run.settings.method, "pooled", "straight-lines", "copy-earlier", "copy-later"):
        guess = case.candidates[method]
        shown[method] = (guess.states, carried_labels(slices, guess.origins))
    own = [record for record in scores if record["time"] == held_out.time]
    titles = {name: BASELINES.get(name, "the model") for name in case.candidates}
    titles["truth"] = f"measured at {held_out.label}\nheld out"
    for record in (record for record in own if record["discrepancy"] is not None):
        titles[record["method"]] += f"\ndiscrepancy {record['discrepancy']:.3g}"
    panels = []
    for name, (states, labels) in shown.items():
        cells = cloud(slices, states)
        positions = slices.to_user(cells.positions)
        panels.append(Panel(titles[name], positions, cells.features, labels[key] if key else None))
    return panels
