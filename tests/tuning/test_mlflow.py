import json
import os
import re
import signal
import subprocess
import sys
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

import psutil
import pytest

import tpdate_dist as tpd
from tests.processes import free_port, is_running, listens, wait_until
from tpdate_dist.cli import main
from tpdate_dist.tracking.tracker import ENVIRONMENT

pytestmark = pytest.mark.slow


def ask(port, path, body=None):
    with closing(HTTPConnection("127.0.0.1", port)) as server:
        headers = {"Content-Type": "application/json"}
        server.request("POST" if body else "GET", path, body and json.dumps(body), headers)
        answer = server.getresponse()
        assert answer.status == 200
        return answer.read()


def runs_at(port):
    """By name: each run's info, with its tags, parameters and metrics."""
    found = json.loads(ask(port, "/api/2.0/mlflow/runs/search", {"experiment_ids": ["1"]}))["runs"]
    runs = {
        run["info"]["run_name"]: run["info"]
        | {entry["key"]: entry["value"] for entries in run["data"].values() for entry in entries}
        for run in found
    }
    assert len(runs) == len(found)
    return runs


@pytest.fixture
def server(tmp_path):
    port = free_port()
    line = f"-m mlflow server --backend-store-uri sqlite:///store.db --workers 1 --port {port}"
    with subprocess.Popen(
        [sys.executable, *line.split(), "--host", "127.0.0.1"],
        cwd=tmp_path,
        env=os.environ | ENVIRONMENT | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as process:
        try:
            wait_until(lambda: listens(port) or process.poll() is not None)
            yield port
        finally:
            os.killpg(process.pid, signal.SIGKILL)


def test_a_server_has_one_parent_and_one_child_for_each_trial(sweep, server, tmp_path, capsys):
    uri = f"http://127.0.0.1:{server}"
    sweep(eta=1, lam=0)
    obstacle = tmp_path / "sweep" / "trials" / "eta2.0_lam0.0_seed0"
    obstacle.touch()
    with pytest.warns(tpd.TpdateWarning, match="failed"):
        sweep(eta=[1, 2], lam=0, tracking_uri=uri)
    before = runs_at(server)
    assert before["eta 2, lam 0, seed 0"]["status"] == "FAILED"

    # As a power cut leaves it.
    left = {"run_id": before["eta 1, lam 0, seed 0"]["run_id"], "status": "RUNNING"}
    ask(server, "/api/2.0/mlflow/runs/update", left)
    obstacle.unlink()
    found = sweep(eta=[2, 3], lam=0, tracking_uri=uri)
    runs = runs_at(server)
    assert all(runs[name]["run_id"] == run["run_id"] for name, run in before.items())
    parent = runs.pop("sweep")
    assert (parent["status"], parent["best/eta"]) == ("FINISHED", found.eta)
    assert {run["mlflow.parentRunId"] for run in runs.values()} == {parent["run_id"]}
    statuses = {float(run["eta"]): run["status"] for run in runs.values()}
    assert statuses == {1: "KILLED", 2: "FINISHED", 3: "FINISHED"}
    for row in found.table.itertuples():
        assert runs[f"eta {row.eta:g}, lam 0, seed 0"]["fused_w2"] == pytest.approx(row.fused_w2)

    assert main(["ui", found.path]) == 0
    assert capsys.readouterr().out == f"{uri}\n"


@pytest.mark.parametrize("place", ["sweep", "moved à 50%?"])
def test_ui_serves_a_sweep_on_loopback_until_it_is_ended(sweep, tmp_path, place):
    sweep(eta=1, lam=0, tracking_uri=None)
    moved = (tmp_path / "sweep").rename(tmp_path / place)
    database = moved / "mlflow" / "mlflow.db"
    before = database.read_bytes()
    command = [sys.executable, "-m", "tpdate_dist", "ui", str(moved / "best"), "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as ui:
        try:
            page = urlsplit(ui.stdout.readline().strip())
            family = psutil.Process(ui.pid).children(recursive=True)
            sockets = [s for p in family for s in p.net_connections() if s.status == "LISTEN"]
            assert {tuple(s.laddr) for s in sockets} == {("127.0.0.1", page.port)}
            assert b"<html" in ask(page.port, "/")
            runs = runs_at(page.port)
            run, trial = runs["sweep"]["run_id"], runs["eta 1, lam 0, seed 0"]
            assert (trial["mlflow.parentRunId"], trial["status"]) == (run, "FINISHED")
            assert trial["fused_w2"] == runs["sweep"]["best/fused_w2"]
            assert re.fullmatch("/experiments/1/runs\\?.*viewStateShareKey=tpdate", page.fragment)
            answer = ask(page.port, "/api/2.0/mlflow/experiments/get?experiment_id=1")
            tags = {tag["key"]: tag["value"] for tag in json.loads(answer)["experiment"]["tags"]}
            view = json.loads(tags["mlflow.sharedViewState.tpdate"])
            assert "metrics.`fused_w2`" in view["selectedColumns"]
            assert run in view["searchFilter"]
            picture = ask(page.port, f"/get-artifact?path=heatmap.png&run_uuid={run}")
            assert picture == (moved / "heatmap.png").read_bytes()
        finally:
            ui.terminate()
    assert ui.returncode == 0
    # Only a folder that is served in place gets the view.
    assert (database.read_bytes() != before) == (place == "sweep")
    wait_until(lambda: not any(is_running(process.pid) for process in family))


def test_ui_says_why_there_is_nothing_to_show(sweep, tmp_path, capsys):
    assert main(["ui", str(tmp_path)]) == 2
    assert main(["ui", sweep(eta=1, lam=0).path]) == 2
    assert "has no MLflow records" in capsys.readouterr().err
