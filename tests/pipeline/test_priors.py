"""What the user knows: `allowed_transitions` and `growth_key`."""

import numpy as np
import ot
import pandas as pd
import pytest
from anndata import AnnData

import tpdate_dist as tpd
from tpdate_dist.cli import build_parser, flags
from tpdate_dist.cli.job import read_job
from tpdate_dist.interface.settings import Settings

PLAIN = {"features": "X", "label_key": "type", "align": "none", "scale": "none", "steps": 1}
TREE = {"stem": ["stem", "glia", "neuron"], "glia": ["glia"], "neuron": ["neuron"]}
OWN = {name: [name] for name in TREE}


def slices(cells=200, earlier=(0.5, 0.25, 0.25), later=(0.3, 0.3, 0.4)):
    """The types have nothing to do with place or features, so only the table keeps them apart."""
    rng = np.random.default_rng(0)
    types = [
        np.repeat(list(TREE), np.rint(np.multiply(s, cells)).astype(int)) for s in (earlier, later)
    ]
    obs = pd.DataFrame({"time": np.repeat([0, 1], cells), "type": np.concatenate(types)})
    obs.index = obs.index.astype(str)
    values, positions = rng.normal(size=(2, 2 * cells, 2))
    return AnnData(values, obs, obsm={"spatial": positions})


def forbidden(adata, table):
    earlier, later = (own["type"].to_numpy(str) for _, own in adata.obs.groupby("time"))
    return np.array([~np.isin(later, table.get(name, later)) for name in earlier])


@pytest.mark.parametrize(
    ("cells", "table", "later", "engine"),
    [
        (200, TREE, (0.3, 0.3, 0.4), "local"),
        (1200, TREE, (0.3, 0.3, 0.4), "local"),
        (1200, OWN, (0.5, 0.25, 0.25), "local"),
        pytest.param(1200, TREE, (0.3, 0.3, 0.4), "ray", marks=pytest.mark.slow),
    ],
)
def test_the_plan_is_the_best_that_obeys_the_table(quick_fit, cells, table, later, engine):
    adata = slices(cells, later=later)
    where = {"engine": engine, "workers": 1 + (engine == "ray")}
    model = quick_fit(adata, allowed_transitions=table, eta=1, lam=0, **PLAIN, **where)
    plan, barred = model.coupling(0, 1).toarray(), forbidden(adata, table)
    assert not plan[barred].any()
    np.testing.assert_allclose([plan.sum(axis=0), plan.sum(axis=1)], 1 / cells, rtol=1e-4)
    cost = ot.dist(*(model._run.states(k).astype(float) for k in (0, 1)))
    best = ot.emd2([], [], np.where(barred, 1e4, cost), numItermax=10**8)
    assert (plan * cost).sum() == pytest.approx(best, rel=0.005)
    assert model._run.coupled.summary["solves"][0]["objectives"][-1] == pytest.approx(best, 0.005)


def test_a_label_goes_as_far_as_it_must(quick_fit):
    """Two cells swap the ends of the tissue, which costs more than the first penalty."""
    adata = slices(200, (0.495, 0.5, 0.005), (0.495, 0.5, 0.005))
    adata.obsm["spatial"][[199, 399], 0] = -10, 10
    model = quick_fit(adata, allowed_transitions={"neuron": "neuron"}, eta=1, lam=0, **PLAIN)
    assert model.coupling(0, 1)[199, 199] == pytest.approx(1 / 200)


def test_growth_frees_the_masses_and_a_label_without_a_future_dies(quick_fit):
    adata = slices(later=(0.3, 0.7, 0))
    with pytest.warns(tpd.TpdateWarning, match="'neuron' of slice 0 become nothing"):
        model = quick_fit(adata, allowed_transitions=OWN, growth=True, **PLAIN)
    assert not model.coupling(0, 1).toarray()[forbidden(adata, OWN)].any()
    factors = model.growth(0)["factor"].groupby(adata.obs["type"]).mean()
    assert factors.to_dict() == pytest.approx({"stem": 0.6, "glia": 2.8, "neuron": 0})
    for source in ("both", "earlier"):
        assert np.isfinite(model.predict(0.5, source=source).obsm["spatial"]).all()
    assert list(model.transitions(0, 1).index) == ["glia", "stem"]


def test_a_lone_source_of_a_large_label_gets_a_warning(quick_fit):
    adata = slices(earlier=(1, 0, 0), later=(0.5, 0.5, 0))
    adata.obs.loc["0", "type"] = None
    with pytest.warns(tpd.TpdateWarning, match=r"'\(no label\)' of slice 0 must grow 100 times"):
        quick_fit(adata, allowed_transitions={"stem": "stem"}, growth=True, **PLAIN)


@pytest.mark.parametrize("growth", [False, True])
def test_the_table_takes_two_steps_across_a_held_out_slice(quick_fit, growth):
    """Stem cells become glia, which only the held-out slice has, and then neurons."""
    names = np.repeat([["stem", "other"], ["glia", "other"], ["neuron", "other"]], 50, axis=1)
    obs = pd.DataFrame({"time": np.repeat([0, 1, 2], 100), "type": names.ravel()})
    values, positions = np.random.default_rng(0).normal(size=(2, 300, 2))
    adata = AnnData(values, obs.rename(index=str), obsm={"spatial": positions})
    table = {"stem": "glia", "glia": "neuron", "other": "other"}
    model = quick_fit(adata, hold_out=1, allowed_transitions=table, growth=growth, **PLAIN)
    shares = model.transitions(0, 2)
    assert [shares.loc["stem", "neuron"], shares.loc["other", "other"]] == [1, 1]


def test_unlisted_labels_and_unlabelled_cells_are_free(quick_fit):
    adata = slices()
    adata.obs.loc[["0", "200"], "type"] = None
    table = quick_fit(adata, allowed_transitions={"glia": "glia"}, **PLAIN).transitions(0, 1)
    assert table.loc["glia", ["stem", "neuron"]].sum() == 0
    assert table.loc["neuron", ["stem", "glia", "neuron"]].min() > 0


def test_a_table_is_read_alike_from_python_a_flag_and_a_job_file(tmp_path):
    frame = pd.DataFrame([[1, 1, 1], [0, 1, 0], [0, 0, 1]], list(TREE), list(TREE))
    typed = ["stem=stem,glia", "glia=glia", "neuron=neuron", "stem=neuron"]
    args = build_parser().parse_args(["fit", "x", "--out", "y", "--allowed-transitions", *typed])
    (job := tmp_path / "job.yaml").write_text(
        "inputs: x\nout: y\nlabel_key: type\nallowed_transitions:\n"
        "  stem: [stem, glia, neuron]\n  glia: glia\n  neuron: [neuron]\n"
    )
    given = [
        options["allowed_transitions"]
        for options in (flags.given_options(args), read_job(job).options)
    ]
    for table in (TREE, frame, frame > 0, frame.to_dict("index"), *given):
        read = Settings(allowed_transitions=table, label_key="type").allowed_transitions
        assert read == {name: sorted(fates) for name, fates in TREE.items()}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"allowed_transitions": OWN}, "70% of slice 1 is 'glia', 'neuron', but only 50%.*growth"),
        ({"allowed_transitions": OWN | {"stem": "glia"}, "growth": True}, "slice 1 has 'stem'"),
        ({"allowed_transitions": {"stem": ["nueron"]}}, "'nueron'.*Did you mean 'neuron'"),
        ({"allowed_transitions": pd.DataFrame([[0.5]], ["stem"], ["stem"])}, "true and false"),
        ({"allowed_transitions": "stem"}, "pairs such as"),
        ({"allowed_transitions": TREE, "label_key": None}, "label_key"),
        ({"allowed_transitions": TREE, "preset": "paper"}, "fixed edges"),
        ({"growth_key": "time"}, "growth=True"),
        ({"growth_key": "tyme", "growth": True}, r"no obs\['tyme'\]"),
        ({"growth_key": "type", "growth": True}, "no finite number for 200"),
        ({"growth_key": "gap", "growth": True}, "missing .* for 1 of the 200"),
        ({"growth_key": "score", "growth": True}, r"negative.*exp\(score\)"),
        ({"growth_key": "time", "growth": True}, "is 0 for 200"),
    ],
)
def test_bad_priors_are_refused_before_any_work(quick_fit, tmp_path, options, message):
    adata = slices()
    adata.obs["score"], adata.obs["gap"] = adata.X[:, 0], np.append(np.nan, np.ones(399))
    with pytest.raises(tpd.InputError, match=message):
        quick_fit(adata, out=tmp_path / "run", **PLAIN | options)
    assert not (tmp_path / "run").exists()


def test_a_label_that_may_not_stay_gets_a_warning(quick_fit):
    with pytest.warns(tpd.TpdateWarning, match="lets no cell stay 'glia'"):
        quick_fit(slices(), allowed_transitions={"glia": "neuron"}, **PLAIN)


def test_a_prior_tells_growth_that_the_slices_cannot_and_new_values_are_fitted(quick_fit, tmp_path):
    adata = slices()
    for times in (3, 0.5):
        adata.obs["expected"] = np.where(adata.obs["type"] == "stem", times, 1)
        adata.obs.loc[adata.obs["time"] == 1, "expected"] = np.nan
        model = quick_fit(adata, out=tmp_path, growth=True, growth_key="expected", **PLAIN)
        sent = pd.Series(model.coupling(0, 1).sum(axis=1)).groupby(np.arange(200) < 100).sum()
        assert sent[True] / sent[False] == pytest.approx(times, rel=0.1)
