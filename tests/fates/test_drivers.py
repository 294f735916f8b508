"""Driver genes and trends, on the demo's embryo."""

import json

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData

import tpdate_dist as tpd
from tests.fates.test_association import field
from tpdate_dist.cli import main

MUSCLE = {"cell_type": "muscle"}


def logged(adata, time, like=None):
    counts, other = (adata[adata.obs["time"] == t].to_df() for t in (time, like or time))
    return np.log1p(counts.div(counts.sum(axis=1), axis=0) * other.sum(axis=1).median())


def test_myf5_foretells_muscle(developed, development):
    table = developed.drivers(1, MUSCLE, at=0.5)
    assert table.index[0] == "Myf5"
    assert table.loc["Myf5", "fdr"] < 1e-4
    fate = developed.ancestors(1, MUSCLE, at=0.5)["fraction"]
    expected = logged(development, 0.5).corrwith(fate).sort_values(ascending=False)
    pd.testing.assert_series_equal(table["correlation"], expected, check_names=False)


def test_myh3_tells_of_descent_from_myoblasts(developed):
    table = developed.drivers(0.5, {"cell_type": "myoblast"}, at=1)
    assert "Myh3" in table.query("fdr < 0.05").index[:3]


def test_the_demo_has_drivers_in_its_held_out_slice(quick_fit, development):
    model = quick_fit(development, hold_out=0.5, label_key="fate", steps=300)
    table = model.drivers(1, {"fate": "muscle"}, at=0.5)
    assert table.index[0] == "Myf5"
    assert table.loc["Myf5", "fdr"] < 1e-4


def test_unrelated_patterns_that_shape_the_plan_are_not_called(quick_fit):
    """They last through time, and are variable enough to enter the principal components."""
    development = tpd.simulate("development")
    rng, own = np.random.default_rng(0), development[development.obs["time"] > 0]
    by_time = pd.DataFrame(own.obsm["spatial"]).groupby(own.obs["time"].to_numpy())
    places = by_time.transform(lambda axis: (axis - axis.mean()) / np.ptp(axis)).to_numpy()
    fields = np.hstack([field(rng, places, length, 100) for length in (0.02, 0.06, 0.2, 0.6)])
    values = np.hstack([own.X.toarray(), rng.poisson(np.exp(0.8 * fields))])
    names = [*own.var_names, *(f"unrelated{k}" for k in range(400))]
    adata = AnnData(values, own.obs, pd.DataFrame(index=names), obsm=own.obsm)
    model = quick_fit(adata, steps=1)
    tables = {
        marker: model.drivers(1, {"cell_type": fate}, at=0.5)
        for fate, marker in (("muscle", "Myf5"), ("neuron", "Neurog2"), ("cartilage", "Sox9"))
    }
    found = {marker: table.loc[marker, "fdr"] for marker, table in tables.items()}
    assert max(found.values()) < 0.05, found
    every = pd.concat(tables.values())
    unrelated, called = every.index.str.startswith("unrelated"), every["fdr"] < 0.05
    assert called.sum() >= 20
    assert unrelated[called].mean() <= 0.05
    # 1,200 tests at a rate of 5% give 60 ± 7.5.
    assert (every["p_value"][unrelated] < 0.05).sum() <= 75


def test_trends_are_those_of_the_true_lineage(developed, development):
    genes = ["Myf5", "Pou5f1", "Myh3", "gene_299"]
    found = developed.trends(1, MUSCLE, genes, at=[0, 0.25, 0.5, 1])
    obs = development.obs
    own = logged(development, 1)[genes].loc[lambda table: obs["cell_type"][table.index] == "muscle"]
    np.testing.assert_allclose(found.loc[1], own.mean())
    for time in (0, 0.5):
        levels = logged(development, time, like=1)[genes]
        truth = levels[obs["fate"][levels.index] == "muscle"].mean()
        np.testing.assert_allclose(found.loc[time], truth, atol=0.25)
    np.testing.assert_allclose(found.loc[0.25], found.loc[[0, 0.5]].mean())
    assert developed.trends(1, MUSCLE, "Myf5")["Myf5"].idxmax() == 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.drivers(1, MUSCLE, at=0.3), "no such slice at 0.3. Give one of 0, 0.5"),
        (lambda m: m.drivers(1, MUSCLE, at=1), "other than 1"),
        (lambda m: m.drivers(0.7, MUSCLE, at=0), "No fitted slice is at 0.7"),
        (lambda m: m.drivers(1, {"cell_type": "muscel"}, at=0), "Did you mean 'muscle'"),
        (lambda m: m.drivers(1, [], at=0), "Choose at least one"),
        (lambda m: m.drivers(1, None, at=0), "equally related"),
        (lambda m: m.trends(1, MUSCLE, ["myf5"]), "Did you mean 'Myf5'"),
        (lambda m: m.trends(1, MUSCLE, []), "No gene"),
        (lambda m: m.trends(1, MUSCLE, "Myf5", at=2), "outside the fitted range"),
    ],
)
def test_bad_input(developed, call, message):
    with pytest.raises(tpd.InputError, match=message):
        call(developed)


def test_a_run_without_genes(quick_fit, tissue):
    adata = AnnData(obs=tissue.obs, obsm={"spatial": tissue.obsm["spatial"], "pcs": tissue.X})
    with pytest.raises(tpd.InputError, match="no measured genes"):
        quick_fit(adata, features="pcs", steps=1, align="none").drivers(1, [0], at=0)


def test_the_command(developed, tmp_path, capsys):
    command = ["drivers", developed.path, "--time", "1", "--at", "0.5", "--cells"]
    assert main([*command, "cell_type=muscle", "--out", str(tmp_path / "all.csv")]) == 0
    assert capsys.readouterr().out.splitlines()[1].startswith("Myf5")
    written = pd.read_csv(tmp_path / "all.csv", index_col=0)
    pd.testing.assert_frame_equal(written, developed.drivers(1, MUSCLE, at=0.5))
    assert main([*command, "cell_type=muscle", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["drivers"][0]["gene"] == "Myf5"
    assert main([*command, "muscle"]) == 2
