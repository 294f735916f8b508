"""One trial: couple, train and score one η, λ and seed on every fold, in this process."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tpdate_dist.evaluation.score import Record
from tpdate_dist.execution.engine import Engine
from tpdate_dist.execution.runtime.gauges import publishing
from tpdate_dist.interface.errors import TpdateError, collecting_warnings
from tpdate_dist.interface.progress import ignore
from tpdate_dist.pipeline.train import couple_and_train
from tpdate_dist.pipeline.workplace import Workplace
from tpdate_dist.store import storage
from tpdate_dist.store.run_folder import Stage, fingerprint
from tpdate_dist.store.upgrade import TODAY, Recipe
from tpdate_dist.tuning.folds import Fold

_PROBE_SHARE = 5  # A probe takes a fifth of the steps.

# What a trial says after each of its trainings: its number as `rung`, whether it was the `probe` or
# the `last`, its `scores`, `loss`, `seconds` and `warnings`. After a failure: `error` and `errno`.
Report = dict[str, Any]


@dataclass(frozen=True)
class Trial:
    """With `probe`, a short training on the first fold comes first, to judge it early by."""

    eta: float
    lam: float
    seed: int
    probe: bool = False

    @property
    def name(self) -> str:
        return f"eta {self.eta:.4g}, lam {self.lam:.4g}, seed {self.seed}"


@dataclass(frozen=True)
class Outcome:
    """`status` is finished, stopped (early) or failed."""

    trial: Trial
    status: str
    reports: Sequence[Report]
    error: str | None = None


@dataclass(frozen=True)
class Study:
    """All that is the same for every trial. It holds no data, and is sent to the workers."""

    root: str
    folds: Sequence[Fold]
    metrics: Sequence[str]
    recipe: Recipe = TODAY

    @property
    def fingerprint(self) -> str:
        settings = self.folds[0].run.settings
        later = [settings.of_stage(stage) for stage in ("couple", "train", "predict")]
        return fingerprint(
            [f.reference.fingerprint for f in self.folds], later, settings.modalities
        )

    def key(self, trial: Trial) -> str:
        return fingerprint(self.fingerprint, trial.eta, trial.lam, trial.seed, trial.probe)

    def run(self, trial: Trial, engine: Engine, device: str) -> Iterator[Report]:
        """A report after each training, or of the failure. What is finished is not redone."""
        root = storage.join(self.root, "trials", f"eta{trial.eta}_lam{trial.lam}_seed{trial.seed}")
        place = Workplace(
            root, lambda: engine, publishing(ignore, trial.name), self.recipe, trial=trial.name
        )
        rungs = [(self.folds[0], True)] * trial.probe + [(fold, False) for fold in self.folds]
        for number, (fold, probe) in enumerate(rungs, 1):
            try:
                report = self._rung(place, trial, fold, probe, device)
            except Exception as error:
                kind = "" if isinstance(error, TpdateError) else f"{type(error).__name__}: "
                yield {"error": f"{kind}{error}", "errno": getattr(error, "errno", None)}
                return
            yield report | {"rung": number, "probe": probe, "last": number == len(rungs)}

    def _rung(self, place: Workplace, trial: Trial, fold: Fold, probe: bool, device: str) -> Report:
        steps = max(fold.run.settings.training_steps // (_PROBE_SHARE if probe else 1), 1)
        settings = replace(
            fold.run.settings,
            eta=trial.eta,
            lam=trial.lam,
            seed=trial.seed,
            steps=steps,
            device=device,
        )
        with collecting_warnings() as caught:
            coupled, trained = couple_and_train(
                place, settings, fold.run.prepared, fold.run.aligned
            )
        shaping = settings.of_stage("predict").values()
        key = fingerprint(trained.fingerprint, fold.reference.fingerprint, *shaping)
        scored = Stage.find(place.root, "evaluate", key)
        if not scored.finished:
            start = time.perf_counter()
            scores = fold.score(place, coupled, trained, self.metrics)
            scored = scored.finish(time.perf_counter() - start, {"scores": scores})
        return {
            "scores": scored.summary["scores"],
            "loss": trained.summary["loss"],
            "seconds": {stage.name: stage.seconds for stage in (coupled, trained, scored)},
            "warnings": caught,
        }


def counted(reports: Sequence[Report]) -> Sequence[Report]:
    """Those of the full trainings, or that of the probe while there are no others."""
    return [report for report in reports if not report["probe"]] or reports


def records_of(reports: Sequence[Report]) -> list[Record]:
    return [record for report in counted(reports) for record in report["scores"]]


def mean_score(records: Sequence[Record], metric: str) -> float:
    """NaN if there are no records, or one of them is undefined."""
    return float(np.array([record[metric] for record in records] or [None], dtype=float).mean())
