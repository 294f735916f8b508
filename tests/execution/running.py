"""Single kinds of unit, run as the stages would run them but at a width of the test's choice."""

import os
import signal
from dataclasses import dataclass
from functools import partial

import fsspec

from tpdate_dist.execution import planner
from tpdate_dist.execution.coupling.solve import PairJob, couple_pair
from tpdate_dist.execution.planner import Training
from tpdate_dist.execution.training.launch import network_units
from tpdate_dist.interface.progress import ignore
from tpdate_dist.store import storage
from tpdate_dist.units import Unit


def widen_everything(patch=setattr):
    """Have the planner give a small pair two actors, and its network two workers."""
    patch(planner, "shards", lambda pairs, room: [2] * len(pairs))
    patch(planner.Room, "on_actors", lambda room, shards: room.ray and shards > 1)
    patch(planner, "training", lambda _, options, *more, **named: Training(2, options))


def call_each(engine, function, arguments):
    units = [Unit("test", "a call", partial(function, *own)) for own in arguments]
    return list(engine.run(units))


def pair_unit(job, shards=1):
    return Unit("couple", "the coupling", partial(couple_pair, job), width=shards, kind="actors")


def couple_pairs(engine, jobs, progress=ignore, shards=1):
    return list(engine.run([pair_unit(job, shards) for job in jobs], progress))


def train_flow(engine, job, progress=ignore, workers=1, pairs=None, patience=300):
    """With `pairs`, the workers start early."""
    from tpdate_dist.flow.training import Trained

    plan = Training(workers, job.options, early=bool(pairs))
    units = network_units("train", engine, job, plan, pairs or {}, patience=patience)
    networks = list(engine.run(units, progress))
    storage.remove(job.scratch)
    return Trained.joined(networks)


def die(marks, times):
    """Kill the process at the first calls, of which the folder `marks` keeps count."""
    (marks / str(os.getpid())).touch()
    if len(os.listdir(marks)) <= times:
        os.kill(os.getpid(), signal.SIGKILL)
    return "done"


@dataclass(frozen=True)
class OnS3(PairJob):
    """Tells each worker where the tests' object store is, as the shared Ray started before it."""

    options_of_s3: dict | None = None

    def problem(self):
        fsspec.config.conf["s3"] = self.options_of_s3
        return super().problem()

    def couple(self):
        fsspec.config.conf["s3"] = self.options_of_s3
        return couple_pair(self)
