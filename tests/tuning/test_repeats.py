"""A sweep or a comparison that is repeated with other options gives what a new folder would."""

import sqlite3
from contextlib import closing

import pytest

import tpdate_dist as tpd


def swept(data, **options):
    return tpd.sweep(data, eta=[100], lam=[0], min_variance=0, **options).baselines["pooled"]


def compared(data, **options):
    table = tpd.compare(data, methods=["tpdate"], seeds=1, metrics=["fused_w2"], **options)
    return table.set_index("method")["fused_w2_mean"]["pooled"]


@pytest.mark.parametrize("pooled", [swept, compared])
def test_the_pooled_baseline_follows_the_axis(pooled, tissue, quick, tmp_path):
    tissue = tissue.copy()
    tissue.X += tissue.obs["time"].to_numpy()[:, None]
    in_time, in_depth, anew = (
        pooled(tissue, out=tmp_path / name, axis=axis, hold_out=0.5, **quick)
        for name, axis in (("one", "time"), ("one", "depth"), ("other", "depth"))
    )
    assert in_time != in_depth == anew


@pytest.mark.slow
def test_mlflow_has_the_latest_winner(sweep, tmp_path):
    for eta in (1, 1000, 1):
        sweep(eta=[eta], lam=[0], tracking_uri=None)
    with closing(sqlite3.connect(tmp_path / "sweep" / "mlflow" / "mlflow.db")) as store:
        query = "SELECT value FROM latest_metrics WHERE key = 'best/eta'"
        assert store.execute(query).fetchall() == [(1,)]
