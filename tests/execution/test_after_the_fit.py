"""Scores, predictions, volumes and reports on Ray, against the same in this process."""

import os
import re
import shutil
import signal
from functools import partial
from pathlib import Path

import anndata
import pytest
from pandas.testing import assert_frame_equal

import tpdate_dist as tpd
from tests.same import assert_same
from tpdate_dist.evaluation.stage import scores_stage
from tpdate_dist.interface.settings import Settings
from tpdate_dist.prediction.predict import Contents
from tpdate_dist.prediction.sections import Sections
from tpdate_dist.runs.run import Run

ON_RAY = {"engine": "ray", "workers": 2}


def test_a_prediction_and_a_volume_are_the_same_on_ray(ray_cluster, embryo_model, tmp_path):
    predict = partial(embryo_model.predict, [10, 11], counts=True, velocity=True)
    assert_same(predict(**ON_RAY), predict(engine="local"))
    here, there = (
        anndata.read_zarr(embryo_model.volume(0.4, tmp_path / name, counts=True, **where))
        for name, where in {"here.zarr": {"workers": 1}, "there.zarr": ON_RAY}.items()
    )
    assert_same(there, here)


def test_the_scores_and_the_report_are_the_same_on_ray(ray_cluster, tissue_folder, tmp_path):
    here = tpd.load(shutil.copytree(tissue_folder, tmp_path / "here" / tissue_folder.name))
    there = tpd.load(tissue_folder)
    pages = [
        re.sub(rb"\d{4}-\d\d-\d\d \d\d:\d\d UTC", b"", Path(page).read_bytes())
        for page in (here.report(engine="local"), there.report(**ON_RAY))
    ]
    assert scores_stage(Run.load(there.path)).ran()["engine"] == "ray"
    assert_frame_equal(there.evaluate(), here.evaluate(), check_exact=True)
    assert pages[0] == pages[1]


def test_a_worker_that_dies_in_a_volume_costs_one_section(ray_cluster, embryo_model, tmp_path):
    made = tmp_path / "made"

    def die_once(cells, time):
        with made.open("a") as file:
            print(time, file=file)
        if made.read_text().split() == ["10.6", "11.0", "11.4"]:
            os.kill(os.getpid(), signal.SIGKILL)

    times, contents = [10.6, 11.0, 11.4], Contents(counts=True)
    run, out = Run.load(embryo_model.path), tmp_path / "out.zarr"
    sections = Sections.checked("volume", run, times, contents, out, edit=die_once)
    with pytest.warns(tpd.TpdateWarning, match="worker died"):
        sections.write(Settings(engine="ray", workers=1, quiet=True))
    assert made.read_text().split() == ["10.6", "11.0", "11.4", "11.4"]
    assert_frame_equal(
        anndata.read_zarr(out).to_df(), embryo_model.predict(times, counts=True).to_df()
    )


def test_a_ray_address_that_cannot_serve_leaves_the_work_here(embryo_model, monkeypatch, caplog):
    """Programs from before these commands used a cluster may have it set for `ray job`."""
    monkeypatch.setattr("ray.is_initialized", lambda: False)
    monkeypatch.setenv("RAY_ADDRESS", "http://127.0.0.1:8265")
    assert embryo_model.predict(10).n_obs > 0
    assert "Computing on this machine" in caplog.text
    with pytest.raises(tpd.InputError, match="The Ray address is"):
        embryo_model.predict(10, engine="ray")


def test_a_users_own_task_predicts_on_the_cpus_that_it_holds(ray_cluster, embryo_model):
    import ray

    def task(path):
        os.environ["RAY_ADDRESS"] = "auto"  # As in every process of a submitted job.
        return tpd.load(path).predict(10).n_obs

    found = ray.remote(num_cpus=4, max_calls=1)(task).remote(embryo_model.path)
    assert ray.get(found, timeout=120) == embryo_model.predict(10).n_obs
