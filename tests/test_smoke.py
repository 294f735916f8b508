"""One small job through every library that the package stands on. CI runs it on other releases."""

import sqlite3
from contextlib import closing

import anndata
import numpy as np
import pytest

import tpdate_dist as tpd
from tpdate_dist.store.export import write_anndata

pytestmark = pytest.mark.slow
OPTIONS = {"hold_out": 0.5, "label_key": "cell_type", "steps": 20, "workers": 1, "quiet": True}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("smoke") / "slices.h5ad"
    write_anndata(tpd.simulate("development", cells=150), path)
    return path


def test_fit_track_predict_score_and_report(data, tmp_path):
    model = tpd.fit(data, out=tmp_path / "run", engine="local", **OPTIONS)
    measured = anndata.read_h5ad(data)
    first = measured[measured.obs["time"] == 0]
    assert (model.predict(0, counts=True).X != first.X).sum() == 0
    assert np.isfinite(model.evaluate()["fused_w2"]).all()
    with closing(sqlite3.connect(tmp_path / "run/mlflow/mlflow.db")) as store:
        assert store.execute("SELECT status FROM runs").fetchall() == [("FINISHED",)]
        assert any("fused_w2" in key for (key,) in store.execute("SELECT key FROM metrics"))
    model.report(tmp_path / "report.html")
    assert "Plotly" in (tmp_path / "report.html").read_text()


def test_a_search_on_ray(data, tmp_path):
    options = OPTIONS | {"engine": "ray", "tracking_uri": "none", "out": tmp_path}
    found = tpd.sweep(data, search="optuna", trials=1, **options)
    assert list(found.table["status"]) == ["finished"]
