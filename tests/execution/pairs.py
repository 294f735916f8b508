"""Pairs of simulated slices to couple, and a way to lose an actor in the middle of it."""

import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import ray

from tests.processes import is_running, wait_until
from tpdate_dist.coupling.options import SolverOptions
from tpdate_dist.datasets.simulate import simulate
from tpdate_dist.execution.coupling.solve import PairJob
from tpdate_dist.lagrangians import Fusion, Kinetic, Separated
from tpdate_dist.store import storage
from tpdate_dist.store.plans import read_plan

FEATURES = slice(0, 50)
MARK = -1.0


def pair_job(folder, cells, times=(0, 1), spatial=Fusion(10, 10)):  # noqa: B008
    data = simulate("tissue", cells=cells)
    states = np.hstack([data.X, data.obsm["spatial"]]).astype(np.float32)
    urls = [str(folder / name) for name in ("source", "target", "plan", "scratch")]
    for url, at in zip(urls, times, strict=False):
        storage.write_array(url, states[data.obs["time"] == at])
    lagrangian = Separated([(FEATURES, Kinetic(1)), (slice(50, 52), spatial)])
    return PairJob(*urls[:2], lagrangian, SolverOptions(), FEATURES, *urls[2:])


def actors(name):
    """Ray's records of the live actors of a class."""
    everyone = ray._private.state.actors().values()
    return [a for a in everyone if (a["ActorClassName"], a["State"]) == (name, "ALIVE")]


class _Pausing(PairJob):
    """Marks its first checkpoint's first objective, which only a solve that resumes can hand on."""

    def save(self, start):
        if Path(f"{self.scratch}-struck").exists():
            return super().save(start)
        super().save(replace(start, objectives=np.r_[MARK, start.objectives[1:]]))
        wait_until(Path(f"{self.scratch}-struck").exists)


def strike_after_checkpoint(job, strike):
    """The job, which waits after its first checkpoint for `strike` to doom an actor by its pid."""

    def watch():
        wait_until(job.saved)
        pid = strike()
        wait_until(lambda: not is_running(pid))
        Path(f"{job.scratch}-struck").touch()

    threading.Thread(target=watch, daemon=True).start()
    return _Pausing(**vars(job))


def assert_agree(job, solve, reference_job, reference):
    """Both are plans within the tolerance, and they send each cell to nearly the same place."""
    tolerance = job.options.tolerance
    assert solve.converged
    assert solve.gap <= tolerance
    assert solve.objective == pytest.approx(reference.objective, rel=tolerance)
    plan, other = read_plan(job.out), read_plan(reference_job.out)
    for axis in (0, 1):
        np.testing.assert_allclose(plan.sum(axis=axis), 1 / plan.shape[1 - axis], rtol=1e-4)
    assert plan.minimum(other).sum() > 0.8
    assert not storage.exists(job.scratch)
