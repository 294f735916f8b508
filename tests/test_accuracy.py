"""The accuracy that the documentation promises, at full size. `pytest -rP` shows the figures."""

import json

import anndata
import pytest

import tpdate_dist as tpd
from tpdate_dist.cli import main
from tpdate_dist.datasets.simulate import tissue

LOCAL = {"features": "X", "scale": "none", "hold_out": [0.5], "tracking_uri": "none", "quiet": True}


@pytest.mark.parametrize("kind", ["rotation", pytest.param("distractor", marks=pytest.mark.slow)])
def test_the_papers_recipe_reaches_the_papers_scores(kind):
    model = tpd.fit(tpd.simulate(kind), preset="paper", eta=1, lam=16, **LOCAL)
    metrics = ["spatial_mse", "pair_distortion", "fused_w2"]
    scores = model.evaluate(methods=["tpdate"], metrics=metrics).iloc[0]
    print(scores)
    assert scores["spatial_mse"] <= 0.028
    assert scores["pair_distortion"] <= 0.18
    assert scores["fused_w2"] <= 5.9


@pytest.mark.parametrize("kind", ["rotation", pytest.param("distractor", marks=pytest.mark.slow)])
def test_following_the_turn_removes_the_papers_error(kind):
    model = tpd.fit(tpd.simulate(kind), steps=300, **LOCAL)
    error = model.evaluate(methods=["tpdate"], metrics=["spatial_mse"])["spatial_mse"].item()
    print(error)
    assert error < 1e-3


def test_following_the_turn_halves_the_papers_error_on_a_deforming_tissue():
    adata = tissue(1000, 0, turn_degrees=60, paired=True)
    ours, papers = (
        tpd.fit(adata, preset=preset, steps=400, **LOCAL)
        .evaluate(methods=["tpdate"], metrics=["spatial_mse"])["spatial_mse"]
        .item()
        for preset in (None, "paper")
    )
    print(ours, papers)
    assert ours <= papers / 2


@pytest.mark.slow
def test_merfish_sections_on_ray(shared_data, ray_cluster, tmp_path, capsys):
    files = [str(shared_data / "merfish" / f"merfish_{n}_paste.h5ad") for n in (4, 9, 14)]
    run, out = str(tmp_path / "run"), str(tmp_path / "between.h5ad")
    options = ["--time-key", "slice_id", "--hold-out", "0.09", "--engine", "ray", "--workers", "2"]
    assert main(["fit", *files, *options, "--out", run]) == 0
    assert "converged" in capsys.readouterr().out

    assert main(["evaluate", run, "--json"]) == 0
    scores = {record["method"]: record for record in json.loads(capsys.readouterr().out)["scores"]}
    fused = {method: record["fused_w2"] for method, record in scores.items()}
    assert fused["tpdate"] <= 0.98 * min(fused["copy-earlier"], fused["copy-later"])
    assert fused["tpdate"] < fused["pooled"]
    assert scores["tpdate"]["variance_ratio"] >= 0.9
    assert len(list(tmp_path.glob("run/mlflow/artifacts/*/artifacts/comparison.png"))) == 1

    assert main(["predict", run, "--time", "0.065", "0.115", "--out", out]) == 0
    between, first = anndata.read_h5ad(out), anndata.read_h5ad(files[0])
    assert list(between.obs["slice_id"].unique()) == [0.065, 0.115]
    assert between.obsm["X_pca"].shape[1] == 50
    spread = first.obsm["spatial"].std(axis=0)
    assert between.obsm["spatial"].std(axis=0) == pytest.approx(spread, rel=0.1)
    print(*scores.values(), sep="\n")
