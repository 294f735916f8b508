import re
import socket
import sys
from pathlib import Path

import anndata
import pytest
from numpy.testing import assert_array_equal

import tpdate_dist as tpd
from tests.same import assert_same
from tpdate_dist.numerics import machine

JOBS = Path(__file__).parents[2] / "jobs"
QUICK = {"engine": "local", "workers": 1, "steps": 10, "tracking_uri": "none", "align": "none"}
SIMULATED = "inputs: {simulate: tissue, cells: 60, seed: 3}\nout: run\nfeatures: X\n"


def quick(text):
    """The job in `text`, with few cells and steps, in this process."""
    text = re.sub(r"cells: \d+", "cells: 60", text)
    text = re.sub(rf"(?m)^({'|'.join(QUICK)}):.*$", "", text)
    return text + "".join(f"\n{key}: {value}" for key, value in QUICK.items())


@pytest.mark.parametrize("name", ["fit", "large"])
def test_the_shipped_fits_run_and_are_scored(tpdate, write_job, tmp_path, name):
    result = tpdate("run", write_job(quick((JOBS / f"{name}.yaml").read_text())))
    assert result.status == 0, result.err
    assert "fused_w2" in result.out
    assert tpd.load(tmp_path / "runs" / name).times == (0, 1)


def test_the_shipped_sweep_runs(tpdate, write_job, tmp_path):
    result = tpdate("run", write_job(quick((JOBS / "sweep.yaml").read_text())))
    assert result.status == 0, result.err
    assert len((tmp_path / "runs/sweep/trials.csv").read_text().splitlines()) == 1 + 4
    assert tpd.load(tmp_path / "runs/sweep/best").times == (0, 0.5, 1)


def test_a_comparison_runs(tpdate, write_job):
    text = SIMULATED + "command: compare\nhold_out: 0.5\nmethods: [ot-cfm]\nseeds: 1"
    result = tpdate("run", write_job(quick(text)))
    assert result.status == 0, result.err
    assert "ot-cfm" in result.out
    assert "gw-cfm" not in result.out


@pytest.mark.parametrize(
    ("name", "weights", "held_out"),
    [("time-series", (100, 0.01), 15.5), ("serial-sections", (0.01, 1), 50)],
)
def test_the_templates_run_on_files_beside_them(tpdate, write_job, name, weights, held_out):
    text = (JOBS / f"{name}.yaml").read_text()
    file = write_job(quick(re.sub(r"^# (eta|lam):", r"\1:", text, flags=re.M)))
    data = tpd.simulate("tissue", cells=60)
    data.X = (abs(data.X) * 9).round()
    data.obs["stage"] = [f"E{14.5 + 2 * time}" for time in data.obs["time"]]
    data.write_h5ad(file.parent / "slices.h5ad")
    for number, time in enumerate((0, 0.5, 1), start=1):
        data[data.obs["time"] == time].copy().write_h5ad(file.parent / f"section-{number}.h5ad")
    summary = tpdate("run --json", file).json()
    assert summary["run"] == str(file.parent / "run")
    assert (summary["eta"], summary["lam"]) == weights
    assert {score["time"] for score in summary["scores"]} == {held_out}
    assert all(score["discrepancy"] >= 0 for score in summary["scores"])


def test_a_job_with_a_module_beside_it_equals_the_same_call(tpdate, write_job, tmp_path):
    file = write_job(quick(SIMULATED + "quiet: yes\nlagrangian: {name: beside:make, k: 2e1}"))
    source = "from tpdate_dist.lagrangians import Fusion\ndef make(k): return Fusion(k, k / 4)"
    (file.parent / "beside.py").write_text(source)
    path = list(sys.path)
    result = tpdate("run --out here", file)
    assert (result.status, result.err, sys.path) == (0, "", path)
    data, lagrangian = tpd.simulate("tissue", cells=60, seed=3), tpd.lagrangians.Fusion(20, 5)
    model = tpd.fit(data, features="X", lagrangian=lagrangian, **QUICK)
    assert_same(tpd.load(tmp_path / "here").predict(0.25), model.predict(0.25))


def test_a_copy_on_a_cluster_does_not_write_into_its_temporary_folder(tpdate, write_job, tmp_path):
    copy, original = write_job(quick(SIMULATED)), tmp_path / "shared" / "job.yaml"
    result = tpdate("run", copy, "--copy-of", original)
    assert result.status == 2
    assert f"does not see {original}" in result.err
    original.parent.mkdir()
    original.touch()
    assert (
        tpdate("run --json", copy, "--copy-of", original).json()["run"] == f"{original.parent}/run"
    )
    assert list(copy.parent.iterdir()) == [copy]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("stepps: 1", "line 4: there is no key"),
        ("lagrangian: {name: fusion, lambda: 1}", "wrong arguments"),
        ("lagrangian: only_on_the_nodes:it", "cannot be checked here(.|\n)*No Ray dashboard"),
    ],
)
def test_submit_checks_the_file_before_it_connects(tpdate, write_job, monkeypatch, line, message):
    monkeypatch.setenv("RAY_AUTH_TOKEN", "for-no-cluster")
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{reserved.getsockname()[1]}"
        result = tpdate("submit --address", address, write_job(SIMULATED + line))
    assert result.status == 2
    assert re.search(message, result.err)


PRODUCTS = """
hold_out: 0.5
predict: {time: [0.25, 0.75], from: earlier, velocity: true, out: between.h5ad}
volume: {step: 0.5, depth_scale: -10, counts: yes, texture: no, out: $out/volume.zarr}
report: true
"""


def test_one_job_fits_scores_predicts_and_writes_a_volume_and_a_report(tpdate, write_job, tmp_path):
    file = write_job(quick(SIMULATED + PRODUCTS))
    found = tpdate("run --json --out moved --workers 2", file).json()
    model = tpd.load(tmp_path / "moved")
    assert found["scores"] == tpdate("evaluate --json moved").json()["scores"]
    assert found["ran"]["prepare"]["cpus"] == min(2, machine.cores())
    assert found["report"] == str(tmp_path / "moved" / "report.html")
    assert Path(found["report"]).stat().st_size > 1e6

    between = anndata.read_h5ad(file.parent / "between.h5ad")
    wanted = model.predict([0.25, 0.75], source="earlier", velocity=True)
    assert_array_equal(between.obsm["velocity_spatial"], wanted.obsm["velocity_spatial"])
    alone = model.volume(0.5, tmp_path / "alone.zarr", depth_scale=-10, counts=True, texture=False)
    assert_same(anndata.read_zarr(tmp_path / "moved" / "volume.zarr"), anndata.read_zarr(alone))
    assert (found["predict"]["cells"], found["volume"]["depths"]) == (120, [0, 0.5, 1])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("volume: {out: v.zarr}", "line 4: volume lacks step"),
        ("volume: {step: 1, out: v.csv}", "must end in .h5ad or .zarr"),
        ("predict: {time: 1, out: p.zarr, count: yes}", "Did you mean 'counts'"),
        ("predict: {time: 1, out: p.zarr, counts: yes, genes: yes}", "Give one of them"),
        ("report: page.html", "Give its options"),
        ("command: sweep\nreport: true", "'report' is not for a sweep"),
    ],
)
def test_a_wrong_product_is_refused_before_the_fit(tpdate, write_job, line, message):
    result = tpdate("run", file := write_job(SIMULATED + line))
    assert result.status == 2
    assert message in result.err
    assert list(file.parent.iterdir()) == [file]
