"""The driver's account of the trials. Its result files are all that a resumed sweep relies on."""

import os
from collections.abc import Callable
from dataclasses import asdict

from tpdate_dist.interface.errors import warn
from tpdate_dist.interface.progress import Progress, Update
from tpdate_dist.store import storage
from tpdate_dist.store.write_errors import NO_ROOM
from tpdate_dist.tuning.records import SweepRecords
from tpdate_dist.tuning.search import Search
from tpdate_dist.tuning.trial import Outcome, Report, Study, Trial


class Ledger:
    """Hands out the trials that have no result yet. A failed one is tried again on a resume."""

    def __init__(
        self,
        study: Study,
        search: Search,
        records: SweepRecords,
        progress: Progress,
        check_lock: Callable[[], None],
    ) -> None:
        self._study, self._search, self._records = study, search, records
        self._progress, self._check_lock = progress, check_lock
        self._running: dict[Trial, list[Report]] = {}
        self._waiting: Trial | None = None
        self.outcomes: list[Outcome] = []

    def has_work(self) -> bool:
        """Whether a trial can start now. Earlier results on the way are told to the search."""
        while self._waiting is None and (trial := self._search.next()):
            if earlier := self._read(trial):
                for count in range(1, len(earlier.reports) + 1):
                    self._search.promising(trial, earlier.reports[:count])
                self._records.start(trial)
                self._enter(earlier)
            else:
                self._waiting = trial
        return self._waiting is not None

    def left(self) -> int:
        """How many of the foreseen trials have no result yet."""
        return max(self._search.total - len(self.outcomes), 1)

    def propose(self) -> Trial | None:
        self.has_work()
        trial, self._waiting = self._waiting, None
        if trial is not None:
            self._running[trial] = []
            self._records.start(trial)
            self._show_progress()
        return trial

    def hear(self, trial: Trial, report: Report) -> bool:
        """Take a running trial's report, and say whether the trial should go on."""
        if "error" in report:
            if report["errno"] in NO_ROOM:
                raise OSError(report["errno"], os.strerror(report["errno"]))
            self.fail(trial, report["error"])
            return False
        reports = self._running[trial]
        # A trial whose worker died starts over, and repeats what it has said.
        if report["rung"] <= len(reports):
            return True
        reports.append(report)
        promising = self._search.promising(trial, reports)
        if promising and not report["last"]:
            return True
        self._end(trial, "finished" if report["last"] else "stopped")
        return False

    def fail(self, trial: Trial, reason: str) -> None:
        self._end(trial, "failed", reason)
        warn(f"The trial with {trial.name} failed: {reason}")

    def _end(self, trial: Trial, status: str, error: str | None = None) -> None:
        outcome = Outcome(trial, status, self._running.pop(trial), error)
        self._check_lock()
        storage.write_json(self._url(trial), asdict(outcome))
        self._enter(outcome)

    def _enter(self, outcome: Outcome) -> None:
        self.outcomes.append(outcome)
        self._search.close(outcome)
        self._records.end(outcome)
        self._show_progress()

    def _read(self, trial: Trial) -> Outcome | None:
        if not storage.exists(self._url(trial)):
            return None
        stored = storage.read_json(self._url(trial))
        outcome = Outcome(trial, stored["status"], stored["reports"])
        return None if outcome.status == "failed" else outcome

    def _url(self, trial: Trial) -> str:
        return storage.join(self._study.root, "results", f"trial-{self._study.key(trial)}.json")

    def _show_progress(self) -> None:
        done = len(self.outcomes)
        self._progress(Update("sweep", done, self._search.total, {"trials_ended": done}))
