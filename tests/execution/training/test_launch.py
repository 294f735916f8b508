import os
import signal
from dataclasses import replace

import numpy as np
import pytest
import ray

from tests.execution.pairs import actors
from tests.execution.running import train_flow
from tests.processes import wait_until
from tpdate_dist.execution.engine import Engine
from tpdate_dist.flow.field import Field
from tpdate_dist.interface.errors import TpdateError
from tpdate_dist.lagrangians import Kinetic
from tpdate_dist.store import storage
from tpdate_dist.units import Unit

LOCAL = Engine("local", 1)
TWO_WORKERS = Engine("ray", 2, embedded=True, explicit=True)


def assert_same(first, second, atol=0):
    assert first.weights.keys() == second.weights.keys()
    for name in first.weights:
        np.testing.assert_allclose(first.weights[name], second.weights[name], rtol=0, atol=atol)
    np.testing.assert_allclose(first.losses, second.losses, rtol=0, atol=atol)


def there_and_back(job):
    """Three intervals, in which the cloud moves by 1, −1 and 1."""
    return replace(job, times=[0.0, 1.0, 3.0, 4.0], states=job.states * 2, plans=job.plans * 3)


def train_workers():
    return [actor["Pid"] for actor in actors("RayTrainWorker")]


def test_an_interrupted_training_resumes_to_the_same_weights(train_job):
    def interrupt(update):
        if update.done > update.total / 2:
            raise KeyboardInterrupt

    undisturbed = train_flow(LOCAL, train_job)
    with pytest.raises(KeyboardInterrupt):
        train_flow(LOCAL, train_job, interrupt)
    assert os.listdir(train_job.scratch) == ["checkpoint.npz"]

    updates = []
    assert_same(train_flow(LOCAL, train_job, updates.append), undisturbed)
    assert next(u.done for u in updates if u.values) > 0.5


@pytest.mark.slow
def test_a_killed_worker_is_replaced_and_changes_no_weight(ray_cluster, train_job, tmp_path):
    (marks := tmp_path / "workers").mkdir()

    class Fatal(Kinetic):
        """Kills the second of the first two workers as it draws pairs after a checkpoint."""

        def travel(self, *points):
            (marks / str(os.getpid())).touch()
            saved = storage.exists(f"{train_job.scratch}/checkpoint.npz")
            if saved and ray.train.get_context().get_world_rank() == 1 and not died.exists():
                died.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return super().travel(*points)

    updates, died, job = [], tmp_path / "died", replace(train_job, lagrangian=Fatal(1.0))
    disturbed = train_flow(TWO_WORKERS, job, updates.append, workers=2)
    assert len(os.listdir(marks)) == 4, "two workers, then two new ones"
    losses = [update.values["loss"] for update in updates if update.values]
    assert losses.count(losses[0]) == 1, "it started again from the beginning"
    assert_same(disturbed, train_flow(TWO_WORKERS, train_job, workers=2))


def test_a_series_on_ray_has_the_weights_of_threads(ray_cluster, train_job):
    job = there_and_back(train_job)
    assert_same(train_flow(TWO_WORKERS, job), train_flow(LOCAL, job), atol=1e-4)


def late_plan(job, condition):
    """A pair's unit, which puts the job's plan into its place only once the condition holds."""
    os.rename(job.plans[0], hidden := f"{job.plans[0]}-hidden")

    def couple():
        wait_until(condition)
        os.rename(hidden, job.plans[0])

    return {0: Unit("couple", "the coupling", couple, kind="driver")}


@pytest.mark.slow
def test_workers_start_while_their_pair_is_still_being_coupled(ray_cluster, train_job):
    engine = replace(TWO_WORKERS, ran={})
    pairs = late_plan(train_job, lambda: len(train_workers()) == 2)
    field = Field(train_flow(engine, train_job, workers=2, pairs=pairs).weights)
    middle = storage.read_array(train_job.states[0]) + 0.5
    np.testing.assert_allclose(field.velocity(middle, 0.5), 1, atol=1e-2)
    assert max(ran.width for ran in engine.ran["train"]) == 2


@pytest.mark.slow
def test_early_workers_give_their_cpus_to_a_plan_that_is_late(ray_cluster, train_job):
    engine = replace(TWO_WORKERS, ran={})
    alone = train_flow(LOCAL, train_job)

    def given_up():
        return engine.ran and ray.available_resources().get("CPU") == 4

    pairs = late_plan(train_job, given_up)
    trained = train_flow(engine, train_job, workers=2, pairs=pairs, patience=1)
    assert max(ran.width for ran in engine.ran["train"]) == 1
    assert_same(trained, alone, atol=1e-4)


def test_an_interval_of_a_series_is_learned_as_it_would_be_alone(train_job):
    job, updates = there_and_back(train_job), []
    trained = train_flow(Engine("local", 2), job, updates.append)
    assert_same(trained, train_flow(LOCAL, job))
    done = [update.done / update.total for update in updates]
    assert (done, done[-1]) == (sorted(done), 1)

    field, alone = (Field(t.weights) for t in (trained, train_flow(LOCAL, train_job)))
    middle = storage.read_array(job.states[0]) + 0.5
    np.testing.assert_array_equal(field.velocity(middle, 3.5), alone.velocity(middle, 0.5))
    for time, speed in ((0.5, 1), (2, -0.5)):
        np.testing.assert_allclose(field.velocity(middle, time), speed, atol=1e-3)


def test_an_interrupted_series_keeps_its_finished_intervals(train_job):
    def interrupt(update):
        if update.done > 0.8 * update.total:
            raise KeyboardInterrupt

    job, updates = there_and_back(train_job), []
    with pytest.raises(KeyboardInterrupt):
        train_flow(Engine("local", 2), job, interrupt)
    assert_same(train_flow(LOCAL, job, updates.append), train_flow(LOCAL, job))
    assert next(u.done for u in updates if u.values) > 2 / 3
    assert updates[-1].done == updates[-1].total


@pytest.mark.slow
def test_a_known_failure_in_a_worker_arrives_as_itself_and_frees_the_cpus(ray_cluster, train_job):
    class Broken(Kinetic):
        def travel(self, *points):
            if ray.train.get_context().get_world_rank() == 1:
                raise TpdateError("no path")
            return super().travel(*points)

    with pytest.raises(TpdateError, match=r"^no path$"):
        train_flow(TWO_WORKERS, replace(train_job, lagrangian=Broken(1.0)), workers=2)
    assert ray.get(ray.remote(num_cpus=4)(lambda: "free").remote(), timeout=60) == "free"
