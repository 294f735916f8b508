"""Trials on Ray Tune, each in one process that later trials reuse.

The caller keeps the durable state, so Tune's own, which is pickled, goes to a temporary folder.
A trial asks Ray for nothing more, so trials that hold every CPU cannot deadlock.
"""

import json
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Protocol, TypeVar

from ray import tune
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from tpdate_dist.execution import ray_internals
from tpdate_dist.execution.runtime.process import environment, silenced
from tpdate_dist.execution.runtime.tasks import grantable
from tpdate_dist.interface.errors import Option

_RESTARTS = 2
_VARIABLES = {
    # Tune would turn Ctrl-C into an ordinary return.
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "86400",
    # The new output prints a banner even at verbosity 0.
    "RAY_AIR_NEW_OUTPUT": "0",
    "RAY_CHDIR_TO_TRIAL_DIR": "0",
}

Trial = TypeVar("Trial")
Report = dict[str, Any]


class Supervisor(Protocol[Trial]):
    """Called on the driver, on the thread that called `run_trials`."""

    def propose(self) -> Trial | None:
        """The next trial. None ends the sweep, unless trials are still running."""

    def hear(self, trial: Trial, report: Report) -> bool:
        """Whether the trial should go on. It has ended once the answer is no."""

    def fail(self, trial: Trial, reason: str) -> None:
        """The trial has ended without saying so."""


def run_trials(
    work: Callable[[Trial], Iterator[Report]],
    supervisor: Supervisor[Trial],
    *,
    workers: int,
    cpus: int = 1,
    gpu: bool = False,
    memory: float = 0,
    check_nodes: Callable[[], None] = lambda: None,
) -> None:
    """Run `work`, which yields JSON-able reports, for up to `workers` trials at a time.

    Each has so many `cpus` and bytes of `memory` on one node. Waiting trials make an autoscaler
    add nodes, so `check_nodes` is called before each report is accepted.
    """

    def trial(config: dict[str, Any]) -> None:
        for report in work(config["trial"]):
            # As text, because Tune flattens nested results.
            tune.report({"report": json.dumps(report)})

    needs = {"cpu": cpus, "gpu": int(gpu), "memory": grantable(memory)}
    searcher = _Searcher(supervisor)
    scheduler = _Scheduler(searcher, check_nodes)
    try:
        with (
            tempfile.TemporaryDirectory(prefix="tpdate-tune-") as folder,
            environment(_VARIABLES),
            # Failures reach the user through the supervisor, without Tune's tracebacks and advice.
            silenced("ray.tune"),
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", module=r"ray\.")
            tune.Tuner(
                tune.with_resources(trial, needs),
                tune_config=tune.TuneConfig(
                    search_alg=searcher,
                    scheduler=scheduler,
                    num_samples=-1,
                    max_concurrent_trials=workers,
                    reuse_actors=True,
                    trial_dirname_creator=lambda started: started.trial_id,
                ),
                run_config=tune.RunConfig(
                    "sweep", folder, failure_config=tune.FailureConfig(_RESTARTS), verbose=0
                ),
            ).fit()
    except _Abort as abort:
        raise abort.args[0] from None
    finally:
        if scheduler.controller is not None:
            with suppress(Exception):
                ray_internals.kill_trials(scheduler.controller)


class _Abort(BaseException):
    """Carries the supervisor's error past Tune, which would rewrap it and wait for its trials."""


@contextmanager
def _aborting() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise _Abort(error) from None


class _Searcher(Searcher):
    def __init__(self, supervisor: Supervisor[Any]) -> None:
        super().__init__(metric="report", mode="min")
        self.supervisor = supervisor
        self.running: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Empty: Tuner pickles its searcher, never to be loaded, and ours holds open files."""
        return {}

    def suggest(self, trial_id: str) -> Any:
        with _aborting():
            trial = self.supervisor.propose()
        if trial is None:
            return None if self.running else Searcher.FINISHED
        self.running[trial_id] = trial
        return {"trial": trial}

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        self.running.pop(trial_id, None)


class _Scheduler(FIFOScheduler):
    def __init__(self, searcher: _Searcher, check_nodes: Callable[[], None]) -> None:
        super().__init__()
        self._searcher, self._check_nodes = searcher, check_nodes
        self.controller: Any = None

    def on_trial_add(self, tune_controller: Any, trial: Any) -> None:
        self.controller = tune_controller

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        with _aborting():
            self._check_nodes()
            report = json.loads(result["report"])
            go_on = self._searcher.supervisor.hear(self._searcher.running[trial.trial_id], report)
        return self.CONTINUE if go_on else self.STOP

    def on_trial_error(self, tune_controller: Any, trial: Any) -> None:
        said = " ".join(str(trial.get_error()).split())[-300:]
        with _aborting():
            self._check_nodes()
            self._searcher.supervisor.fail(
                self._searcher.running[trial.trial_id],
                f"Its worker was lost {_RESTARTS + 1} times. If memory is short, lower "
                f"{Option('workers')}. Ray says: {said}",
            )
