"""What a fit and its scores look like in MLflow."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from tpdate_dist.interface.settings import Settings
from tpdate_dist.runs.run import Run
from tpdate_dist.runs.stages import read_solves
from tpdate_dist.store import storage
from tpdate_dist.store.run_folder import Stage, fingerprint
from tpdate_dist.tracking.tracker import Metric, TrackedRun, Tracker

FOLDER_TAG = "tpdate.folder"
_LOSS_POINTS = 200


def split(settings: Settings) -> tuple[dict[str, Any], dict[str, Any]]:
    """MLflow's parameters, which shape the result, and its tags, which may change on resuming."""
    given = {name: value for name, value in settings.to_json().items() if value is not None}
    params = {
        f.name: given[f.name] for f in fields(settings) if f.metadata["stage"] and f.name in given
    }
    return params, {name: value for name, value in given.items() if name not in params}


def start(tracker: Tracker, settings: Settings, aligned: Stage, folder_id: str) -> TrackedRun:
    """Open the MLflow run of these settings in this folder: the same one each time."""
    params, tags = split(settings)
    later = {name for stage in ("couple", "train", "predict") for name in settings.of_stage(stage)}
    shaping = {name: params.get(name) for name in (*later, "modalities")}
    key, name = (
        fingerprint(folder_id, aligned.fingerprint, shaping),
        aligned.root.rpartition("/")[2],
    )
    return tracker.start(key, name, params=params, tags=tags | {FOLDER_TAG: folder_id})


def log_coupling(tracked: TrackedRun, coupled: Stage) -> None:
    metrics: list[Metric] = []
    for pair, solve in enumerate(read_solves(coupled)):
        metrics += [
            (f"pair_{pair}/objective", value, n) for n, value in enumerate(solve.objectives)
        ]
        for name in ("gap", "row_error", "column_error", "edges", "converged"):
            if (value := getattr(solve, name)) is not None:
                metrics.append((f"pair_{pair}/{name}", value, 0))
    eta, lam = coupled.summary["weights"]["spatial"]
    tracked.log(coupled.folder, metrics, params={"eta": eta, "lam": lam})


def log_training(tracked: TrackedRun, run: Run) -> None:
    """The loss, as means over blocks of steps, and the seconds of each stage and what ran in it."""
    losses = storage.read_array(run.trained.path("losses"))
    blocks = np.array_split(np.arange(len(losses)), min(len(losses), _LOSS_POINTS))
    metrics: list[Metric] = [("loss", losses[block].mean(), block[-1] + 1) for block in blocks]
    metrics += [(f"seconds/{stage.name}", stage.seconds, 0) for stage in run.stages]
    for stage in run.stages:
        ran = stage.ran().items()
        metrics += [(f"ran/{stage.name}/{name}", n, 0) for name, n in ran if name != "engine"]
    tracked.log(run.trained.folder, metrics)
    for stage in run.flows:
        tracked.log(stage.folder, [(f"{stage.name}/loss", stage.summary["loss"], 0)])


def log_scores(
    tracker: Tracker, run: Run, scores: Sequence[Mapping[str, Any]], picture: bytes | None = None
) -> None:
    """The model's scores go under their own names, the baselines' under `method/name`.

    The step counts the held-out slices. The fit is logged too, unless the store has it already.
    """
    tracked = start(tracker, run.settings, run.aligned, run.id)
    log_coupling(tracked, run.coupled)
    log_training(tracked, run)
    times = sorted({record["time"] for record in scores})
    metrics: list[Metric] = []
    for record in scores:
        prefix = "" if record["method"] == run.settings.method else f"{record['method']}/"
        for name, value in record.items():
            if name not in ("time", "method") and value is not None:
                metrics.append((prefix + name, value, times.index(record["time"])))
    files = {"scores.json": json.dumps({"scores": scores}, indent=2).encode()}
    if picture:
        files["comparison.png"] = picture
    tracked.log(f"evaluate-{fingerprint(scores)}", metrics, files=files)
