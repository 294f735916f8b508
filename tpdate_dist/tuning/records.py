"""What a sweep looks like in MLflow: one parent, and one child for each trial."""

from collections.abc import Mapping
from dataclasses import asdict
from hashlib import sha256

from tpdate_dist.interface.settings import Settings
from tpdate_dist.store.run_folder import fingerprint
from tpdate_dist.tracking.records import FOLDER_TAG, split
from tpdate_dist.tracking.tracker import Metric, TrackedRun, Tracker
from tpdate_dist.tuning.options import SweepOptions
from tpdate_dist.tuning.trial import Outcome, Study, Trial, mean_score, records_of


class SweepRecords:
    """A run's key comes from the folder and the settings, so a resume finds the same run."""

    def __init__(
        self, tracker: Tracker, study: Study, settings: Settings, options: SweepOptions, folder: str
    ) -> None:
        self._tracker, self._study, self._folder = tracker, study, folder
        # A sweep may be extended, and MLflow cannot change a parameter, so its extent is in tags.
        extent = {f"sweep.{name}": value for name, value in asdict(options).items() if value}
        self._parent = tracker.start(
            fingerprint(folder, study.fingerprint),
            study.root.rpartition("/")[2],
            params=split(settings)[0],
            tags=extent | {FOLDER_TAG: folder},
        )

    def start(self, trial: Trial) -> None:
        params = {"eta": trial.eta, "lam": trial.lam, "seed": trial.seed}
        self._tracker.start(self._key(trial), trial.name, params=params, parent=self._parent.key)

    def end(self, outcome: Outcome) -> None:
        child = TrackedRun(self._tracker, self._key(outcome.trial))
        if outcome.status != "failed":
            child.log("scores", self._metrics(outcome))
        tags = {
            "tpdate.outcome": f"failed: {outcome.error}"[:2000] if outcome.error else outcome.status
        }
        child.end("FAILED" if outcome.status == "failed" else "FINISHED", tags)

    def conclude(self, figures: Mapping[str, float], files: Mapping[str, bytes]) -> None:
        version = sha256(b"".join(files.values())).hexdigest()[:16]
        metrics = [(name, value, 0) for name, value in figures.items()]
        self._parent.log("table", metrics, files=files, version=version)

    def _key(self, trial: Trial) -> str:
        return fingerprint(self._folder, self._study.key(trial))

    def _metrics(self, outcome: Outcome) -> list[Metric]:
        """Only finished trials have the plain names, so sorting compares like with like."""
        names, metrics = self._study.metrics, []
        for step, report in enumerate(outcome.reports):
            prefix = "probe/" if report["probe"] else "fold/"
            figures = {name: mean_score(report["scores"], name) for name in names}
            figures["loss"] = report["loss"]
            figures |= {f"seconds/{stage}": s for stage, s in report["seconds"].items()}
            fold = max(step - outcome.trial.probe, 0)
            metrics += [(prefix + name, value, fold) for name, value in figures.items()]
        if outcome.status == "finished":
            metrics += [(name, mean_score(records_of(outcome.reports), name), 0) for name in names]
        return metrics
