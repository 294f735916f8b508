import json
import shutil
import socket
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import psutil
import pytest

import tpdate_dist as tpd
from tests.processes import wait_until
from tpdate_dist.tracking.tracker import loading_recorder, open_tracker


def query(database, statement):
    with closing(sqlite3.connect(database, timeout=60)) as store, store:
        return store.execute(statement).fetchall()


def test_a_moved_folder_keeps_one_run_with_everything_in_it(fit_tissue, tissue_folder, tmp_path):
    fit_tissue(out=tissue_folder, tracking_uri=None)
    moved = tissue_folder.rename(tmp_path / "moved à 50%?")
    scores = tpd.load(moved).evaluate().set_index("method")["fused_w2"]
    assert not tissue_folder.exists()

    database = moved / "mlflow" / "mlflow.db"
    ((run_id, status),) = query(database, "SELECT run_uuid, status FROM runs")
    assert status == "FINISHED"
    params = dict(query(database, "SELECT key, value FROM params"))
    assert params["steps"] == "20"
    assert params["eta"] == params["lam"]
    metrics = dict(query(database, "SELECT key, value FROM latest_metrics"))
    assert metrics["fused_w2"] == scores["tpdate"]
    assert metrics["pooled/fused_w2"] == scores["pooled"]
    assert {"pair_0/objective", "pair_0/gap", "seconds/couple"} <= set(metrics)
    steps = query(database, "SELECT step FROM metrics WHERE key = 'loss' ORDER BY step")
    assert steps == [(step,) for step in range(1, 21)]
    artifacts = Path(moved, "mlflow", "artifacts", run_id, "artifacts")
    assert (artifacts / "comparison.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("used", [True, False])
def test_a_recorder_that_starts_early_leaves_only_the_store(used, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    others = set(psutil.Process().children())
    with loading_recorder(None, new_folder=True):
        early = set(psutil.Process().children()) - others
        if used:
            with open_tracker(None, str(tmp_path / "run")) as tracker:
                assert set(psutil.Process().children()) - others == early
                tracker.start("key", "name").log("part", [("loss", 2, 1)])
            database = tmp_path / "run" / "mlflow" / "mlflow.db"
            assert query(database, "SELECT key, value FROM metrics") == [("loss", 2)]
    assert set(psutil.Process().children()) <= others
    assert [path.name for path in tmp_path.iterdir()] == ["run"] * used


def test_a_dead_server_costs_a_warning_and_no_results(fit_tissue, tissue_folder, monkeypatch):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        server = f"127.0.0.1:{unused.getsockname()[1]}"
        with pytest.warns(tpd.TpdateWarning, match=f"MLflow at http://{server}") as caught:
            fit_tissue(out=tissue_folder, steps=21, tracking_uri=f"http://ada:hunter2@{server}")
        manifest = (tissue_folder / "run.json").read_text()
        assert json.loads(manifest)["settings"]["steps"] == 21
        assert "hunter2" not in manifest + str(caught[0].message)

        monkeypatch.setenv("MLFLOW_TRACKING_TOKEN", "for-another-server")
        with pytest.warns(tpd.TpdateWarning, match="only the run folder names"):
            assert len(tpd.load(tissue_folder).evaluate()) == 5


def test_a_folder_cannot_name_a_file_to_write(tissue_folder, tmp_path):
    manifest = json.loads((tissue_folder / "run.json").read_text())
    manifest["settings"]["tracking_uri"] = f"sqlite:///{tmp_path}/elsewhere.db"
    (tissue_folder / "run.json").write_text(json.dumps(manifest))
    with pytest.warns(tpd.TpdateWarning, match="`tracking_uri`"):
        tpd.load(tissue_folder).evaluate()
    assert not (tmp_path / "elsewhere.db").exists()


def test_children_are_made_once_and_a_failure_ends_them(tmp_path):
    def sweep():
        with open_tracker(f"sqlite:///{tmp_path}/own.db", str(tmp_path / "run")) as tracker:
            tracker.start("all", "sweep")
            for _ in range(2):
                trial = tracker.start("one", "first", parent="all")
                trial.log("scores", [("label agreement 'a'", 0.5, 0)])
                trial.end()
            tracker.start("two", "second", parent="all")
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        sweep()
    database = tmp_path / "own.db"
    runs = query(database, "SELECT name, status FROM runs ORDER BY name")
    assert runs == [("first", "FINISHED"), ("second", "FAILED"), ("sweep", "FAILED")]
    parents = "SELECT name FROM runs JOIN tags ON runs.run_uuid = tags.value"
    assert query(database, f"{parents} WHERE key = 'mlflow.parentRunId'") == [("sweep",)] * 2
    assert query(database, "SELECT value FROM metrics") == [(0.5,)]


@pytest.fixture(scope="module")
def logged(tmp_path_factory):
    """A database with one run, in the default experiment."""
    folder = tmp_path_factory.mktemp("logged")
    log_a_run(folder)
    return folder / "mlflow" / "mlflow.db"


@pytest.fixture
def database(logged, tmp_path):
    (tmp_path / "mlflow").mkdir()
    return shutil.copy(logged, tmp_path / "mlflow")


def log_a_run(folder):
    with open_tracker(None, str(folder)) as tracker:
        tracker.start("key", "fit")


def test_a_deleted_experiment_blocks_only_those_who_name_it(database, tmp_path, monkeypatch):
    query(database, "UPDATE experiments SET lifecycle_stage = 'deleted' WHERE name = 'tpdate'")
    log_a_run(tmp_path)
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "Zoë's η")
    log_a_run(tmp_path)
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "tpdate")
    with pytest.warns(tpd.TpdateWarning, match="'tpdate' was deleted.*Restore it"):
        log_a_run(tmp_path)
    names = "SELECT experiments.name FROM runs JOIN experiments USING (experiment_id) ORDER BY 1"
    assert query(database, names) == [("Zoë's η",), ("tpdate",), ("tpdate-2",)]


def test_a_database_from_a_newer_mlflow_is_left_alone_with_the_remedy(database, tmp_path):
    query(database, "UPDATE alembic_version SET version_num = 'f00df00df00d'")
    before = Path(database).read_bytes()
    with pytest.warns(tpd.TpdateWarning, match="newer MLflow.*pip install --upgrade mlflow"):
        log_a_run(tmp_path)
    assert Path(database).read_bytes() == before


def test_the_new_database_is_closed_before_it_is_renamed(tmp_path):
    """Windows cannot rename an open file. A draft that was left open would stay so."""
    others = set(psutil.Process().children())
    with open_tracker(None, str(tmp_path)):
        (recorder,) = set(psutil.Process().children()) - others
        database = tmp_path.resolve() / "mlflow" / "mlflow.db"
        wait_until(database.exists)
        wait_until(lambda: query(database, "SELECT 1 FROM experiments WHERE name = 'tpdate'"))
        wait_until(lambda: str(database) not in {file.path for file in recorder.open_files()})


def test_a_broken_install_is_not_blamed_on_the_uri(tmp_path, monkeypatch):
    (tmp_path / "sqlalchemy.py").write_text("")  # It lacks the names that MLflow imports.
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with (
        pytest.warns(
            tpd.TpdateWarning, match="libraries installed .*sqlalchemy.* --upgrade mlflow"
        ),
        open_tracker(None, str(tmp_path)),
    ):
        pass
