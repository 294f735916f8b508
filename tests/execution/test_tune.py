import os
import signal
import threading
import time

import pytest

from tests.processes import wait_until


class Supervisor:
    def __init__(self, *trials):
        self.todo, self.heard, self.failed = list(trials), [], {}
        self.lock = threading.Lock()  # A sweep's supervisor cannot be pickled either.

    def propose(self):
        return self.todo.pop(0) if self.todo else None

    def hear(self, trial, report):
        self.heard.append((trial, report["rung"], report["pid"]))
        if trial == "interrupted":
            raise KeyboardInterrupt
        return report["rung"] == 0 and trial != "poor"

    def fail(self, trial, reason):
        self.failed[trial] = reason


@pytest.mark.slow
def test_trials_share_a_process_stop_when_told_and_outlive_a_dying_one(ray_cluster, tmp_path):
    from tpdate_dist.execution.tune import run_trials

    def work(trial):
        for rung in range(2):
            if trial == "doomed":
                os.kill(os.getpid(), signal.SIGKILL)
            (tmp_path / f"{trial}-{rung}").touch()
            yield {"rung": rung, "pid": os.getpid()}

    supervisor = Supervisor("first", "poor", "third", "doomed", "last")
    run_trials(work, supervisor, workers=1)
    assert [trial for trial, rung, _ in supervisor.heard if rung] == ["first", "third", "last"]
    assert not (tmp_path / "poor-1").exists()
    assert len({pid for trial, _, pid in supervisor.heard if trial != "last"}) == 1
    assert list(supervisor.failed) == ["doomed"]


def test_ctrl_c_frees_a_ray_that_stays_up(ray_cluster, tmp_path):
    import ray

    from tpdate_dist.execution.tune import run_trials

    def work(trial):
        if trial == "endless":
            (tmp_path / "begun").touch()
            time.sleep(3600)
        while not (tmp_path / "begun").exists():
            time.sleep(0.05)
        yield {"rung": 0, "pid": os.getpid()}

    with pytest.raises(KeyboardInterrupt):
        run_trials(work, Supervisor("endless", "interrupted"), workers=2)
    wait_until(lambda: ray.available_resources().get("CPU") == ray.cluster_resources()["CPU"])
