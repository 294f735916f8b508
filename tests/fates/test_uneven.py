"""Fates where cells do not count alike: samples of unequal size, death, and partial overlap."""

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData, concat

import tpdate_dist as tpd
from tpdate_dist.report.flows import type_flows

PLAIN = {"features": "X", "label_key": "type", "align": "none", "steps": 1}


def mixed(*samples):
    """From (time, sample, cells of type 0, of type 1). Gene gk marks type k, anywhere in space."""
    rng = np.random.default_rng(0)
    rows = [(t, f"{s}{t}", k) for t, s, *own in samples for k in np.repeat([0, 1], own)]
    obs = pd.DataFrame(rows, columns=["time", "sample", "type"]).rename(index=str)
    values = rng.normal(0, 0.3, (len(obs), 4)) + 3 * np.eye(4)[obs["type"]]
    var = pd.DataFrame(index=[f"g{k}" for k in range(4)])
    return AnnData(values, obs, var, obsm={"spatial": rng.random((len(obs), 2)) * [100, 60]})


@pytest.fixture(scope="module")
def replicates():
    """Nothing changes with time. With its two samples weighed equally, a slice is half type 0."""
    return mixed(*[(time, *own) for time in (0, 1) for own in (("A", 480, 120), ("B", 30, 120))])


def test_samples_of_unequal_size_are_no_growth(quick_fit, replicates):
    model = quick_fit(replicates, sample_key="sample", growth=True, **PLAIN)
    factors = model.growth(0)["factor"].groupby(replicates.obs["type"]).mean()
    assert list(factors) == pytest.approx([1, 1], abs=0.05)
    assert model.predict(0.5).obs["mass"].sum() == pytest.approx(375, rel=0.01)


def test_samples_of_unequal_size_are_no_trend(quick_fit, replicates):
    model = quick_fit(replicates, sample_key="sample", **PLAIN)
    for time in (0, 1):
        np.testing.assert_allclose(model.trends(time, None, "g0", at=[0, 1]), 1.5, atol=0.06)


def test_a_driver_is_judged_within_samples(quick_fit, replicates):
    adata = replicates.copy()
    adata.X[adata.obs["sample"].str.startswith("B"), 0] += 1
    model = quick_fit(adata, sample_key="sample", **PLAIN)
    own = adata[:750].to_df().assign(fate=model.ancestors(1, {"type": 0.0}, at=0)["fraction"])
    own -= own.groupby(adata.obs["sample"]).transform("mean")
    found = model.drivers(1, {"type": 0}, at=0)["correlation"].sort_index()
    np.testing.assert_allclose(found, own.corr()["fate"][:4], atol=1e-5)


def test_a_type_that_dies_out(quick_fit):
    adata = mixed((0, "A", 150, 50), (1, "A", 200, 0))
    with pytest.warns(tpd.TpdateWarning, match="die"):
        model = quick_fit(adata, allowed_transitions={0: 0, 1: 1}, growth=True, **PLAIN)
    survives = adata.obs["type"][:200] == 0
    found = model.drivers(1, None, at=0)["correlation"].sort_index()
    np.testing.assert_allclose(found, adata[:200].to_df().corrwith(survives), atol=1e-5)
    trend = model.trends(0, {"type": 1}, "g1", at=[0, 0.5, 1])["g1"]
    assert list(trend) == pytest.approx([adata.X[150:200, 1].mean(), np.nan, np.nan], nan_ok=True)
    assert tpd.pl.trends(model, 0, {"type": 1}, "g1").axes[0].lines


def test_a_gene_that_a_held_out_slice_lacks_is_not_tested(quick_fit):
    adata = mixed(*[(time, "A", 100, 100) for time in (0, 1, 2)])
    inputs = [adata[:200].copy(), adata[200:400, 1:].copy(), adata[400:].copy()]
    with pytest.warns(tpd.TpdateWarning):
        model = quick_fit(inputs, hold_out=1, **PLAIN)
    assert sorted(model.drivers(2, {"type": 0}, at=1).index) == ["g1", "g2", "g3"]


def test_ribbons_leave_only_from_the_tissue_that_goes_on(quick_fit):
    rng, slices = np.random.default_rng(0), []
    waves = np.random.default_rng(1).normal(size=(2, 12)) / 15
    for time in (0, 1):
        places = rng.random((500, 2)) * [100, 60] + [40 * time, 0]
        values = np.sin(places @ waves + range(12)) + rng.normal(0, 0.1, (500, 12))
        obs = pd.DataFrame({"time": time, "type": (places[:, 0] // 50).astype(int)})
        slices.append(AnnData(values, obs.rename(index=str), obsm={"spatial": places}))
    model = quick_fit(concat(slices, index_unique="-"), overlap="partial", **PLAIN)
    flows = type_flows(model._run, "type")
    # Type 0 has the strip from 0 to 50 and type 1 the rest. The next slice begins at 40.
    found = dict(zip(flows.names, flows.continued[0], strict=True))
    true = np.histogram(slices[0].obsm["spatial"][:, 0], [40, 50, 100])[0] / 500
    assert [found["0"], found["1"]] == pytest.approx(true, abs=0.03)
