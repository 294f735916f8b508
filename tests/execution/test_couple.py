import os
import re
import signal
from dataclasses import replace
from pathlib import Path

import fsspec
import numpy as np
import pytest
import ray

from tests.execution.pairs import MARK, actors, assert_agree, pair_job, strike_after_checkpoint
from tests.execution.running import OnS3, couple_pairs, pair_unit
from tests.processes import wait_until
from tpdate_dist.execution.engine import Engine
from tpdate_dist.interface.errors import TpdateWarning
from tpdate_dist.store import plans, storage

LOCAL = Engine("local", 1)
TWO_ACTORS = Engine("ray", 2, embedded=True)


def elsewhere(job, folder):
    return replace(job, out=str(folder / "plan"), scratch=str(folder / "scratch"))


def parts(job):
    return storage.read_json(f"{job.out}/plan.json")["parts"]


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    job = pair_job(tmp_path_factory.mktemp("local"), 3000)
    return job, *couple_pairs(LOCAL, [job])


def test_the_engines_agree_on_the_plan(ray_cluster, local, tmp_path):
    job = elsewhere(local[0], tmp_path)
    assert_agree(job, *couple_pairs(TWO_ACTORS, [job], shards=2), *local)
    assert parts(job) == 2


@pytest.mark.slow
def test_a_killed_actor_costs_only_the_work_since_the_checkpoint(ray_cluster, local, tmp_path):
    def kill():
        _, second = actors("ShardActor")
        os.kill(second["Pid"], signal.SIGKILL)
        return second["Pid"]

    job = elsewhere(local[0], tmp_path)
    with pytest.warns(TpdateWarning, match="worker died") as caught:
        (solve,) = couple_pairs(TWO_ACTORS, [strike_after_checkpoint(job, kill)], shards=2)
    assert len(caught) == 1
    assert solve.objectives[0] == MARK
    assert_agree(job, solve, *local)


def test_the_papers_neighbours_are_the_same_on_actors(ray_cluster, tmp_path):
    job = pair_job(tmp_path / "here", 300)
    job = replace(job, options=replace(job.options, paper=True, rounds=2))
    (here,) = couple_pairs(LOCAL, [job])
    (there,) = couple_pairs(TWO_ACTORS, [elsewhere(job, tmp_path)], shards=2)
    assert there.edges == here.edges
    assert there.objective == pytest.approx(here.objective, rel=0.01)


def test_parts_that_a_dead_solve_left_are_not_written_over(local, tmp_path):
    job = elsewhere(local[0], tmp_path)
    plans.write_part(job.out, 0, {"rows": np.arange(3)})
    assert_agree(job, *couple_pairs(LOCAL, [job]), *local)
    (name,) = [name for name in storage.names(job.out) if name.endswith(".zarr")]
    assert name != "part-0.zarr"


@pytest.mark.slow
def test_requests_to_storage_grow_with_the_shards_and_no_faster(ray_cluster, s3, local, tmp_path):
    """Counted in the log of an object store that holds the slices, the scratch and the plan."""

    def requests(shards):
        root = f"s3://bucket/{tmp_path.name}-{shards}"
        urls = {name: f"{root}/{name}" for name in ("source", "target", "out", "scratch")}
        for name in ("source", "target"):
            storage.write_array(urls[name], storage.read_array(getattr(local[0], name)))
        job = OnS3(**vars(local[0]) | urls, options_of_s3=fsspec.config.conf["s3"])
        before = len(log.read_text())
        engine = Engine("ray", 4, embedded=True)
        wait_until(lambda: ray.available_resources().get("CPU") == 4)
        list(engine.run([replace(pair_unit(job, shards), call=job.couple)]))
        return re.findall(r"(GET|PUT|HEAD|DELETE|POST) /bucket(\S*)", log.read_text()[before:])

    log = Path(s3["TPDATE_TEST_S3_LOG"])
    two, four = requests(2), requests(4)
    assert len(two) < len(four) <= 2 * len(two)
    written = {path for verb, path in four if verb == "PUT"}
    assert all("/out/" in path or "checkpoint" in path for path in written)
