import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import tpdate_dist as tpd
from tpdate_dist.fates import lineage
from tpdate_dist.runs.run import Run


def sides(embryo, stage):
    return embryo.obs["side"][embryo.obs["stage"] == stage]


@pytest.fixture(scope="module")
def joint(embryo_model):
    """The law of (first cell, last cell) of the Markov chain, summed over the middle cell."""
    first, second = (plan.toarray() for plan in embryo_model.couplings().values())
    return np.einsum("ij,jk,j->ik", first, second, 1 / second.sum(axis=1))


def test_tables_are_those_of_the_dense_product(embryo, embryo_model, joint, monkeypatch):
    monkeypatch.setattr(lineage, "_TYPES_AT_ONCE", 1)
    before, after = (pd.get_dummies(sides(embryo, s), dtype=float) for s in ("E9.5", "E12.5"))
    flow = before.T @ pd.DataFrame(joint, before.index, after.index) @ after
    for ends, mass in [(("E9.5", 12.5), flow), ((12.5, 9.5), flow.T)]:
        table = embryo_model.transitions(*ends)
        expected = mass.div(mass.sum(axis=1), axis=0)
        assert_allclose(table, expected.loc[table.index, table.columns], atol=1e-5)
    assert (table.index.name, table.columns.name) == ("E12.5", "E9.5")


def test_relatives_are_those_of_the_dense_product(embryo, embryo_model, joint):
    rows = [3, 40, 77]
    for found, law, stage in [
        (embryo_model.descendants(9.5, rows, at=12.5), joint, "E12.5"),
        (embryo_model.ancestors(12.5, rows, at=9.5), joint.T, "E9.5"),
    ]:
        assert list(found.index) == list(sides(embryo, stage).index)
        assert_allclose(found["weight"], law[rows].sum(axis=0) / law[rows].sum(), atol=1e-6)
        assert_allclose(found["fraction"], law[rows].sum(axis=0) / law.sum(axis=0), atol=1e-5)


def test_cells_are_chosen_by_label_name_position_or_mask(embryo, embryo_model):
    left = sides(embryo, "E9.5") == "left"
    expected = embryo_model.descendants(9.5, {"side": "left"}, at=10.5)
    for cells in (left, np.flatnonzero(left), left.index[left], set(left.index[left])):
        assert_frame_equal(embryo_model.descendants(9.5, cells, at=10.5), expected)


def test_trajectories_follow_the_flow_across_slices(embryo_model):
    rows, times = [9, 2, 9], [12, 10, 10.5, 11]
    paths = embryo_model.trajectories(10.5, rows, at=times, genes=True)
    assert paths.obs_names.is_unique
    assert list(paths.obs["trajectory"]) == [0, 1, 2] * 4
    for time in times:
        expected = embryo_model.predict(time, source="later" if time == 10 else "earlier")[rows]
        found = paths[paths.obs["stage"] == time]
        assert list(found.obs["source_cell"]) == list(expected.obs["source_cell"])
        assert_allclose(found.obsm["spatial"], expected.obsm["spatial"], atol=0.1, rtol=0)
    positions = lineage.trajectories(Run.load(embryo_model.path), 10.5, rows, times)
    assert_array_equal(positions, paths.obsm["spatial"].reshape(4, 3, 2))

    height = embryo_model.trajectories("E12.5").obsm["spatial"][:, 1].reshape(21, 100)
    assert_allclose(height.mean(axis=1), np.linspace(50_200, 50_500, 21), atol=35)


@pytest.fixture(scope="module")
def clone(quick_fit):
    """A clone of 40 founders splits evenly into a and b. Then a triples, beside the idle rest.

    The names repeat, and the rest has no label.
    """
    rng = np.random.default_rng(0)
    counts = [[40, 40, 80], [40, 40, 80], [120, 40, 80]]
    place = np.concatenate([np.repeat([0, 1, 2], row) for row in counts])
    time = np.repeat([0, 1, 2], np.sum(counts, axis=1))
    kind = np.where((time == 0) & (place < 2), "founder", np.array(["a", "b", None])[place])
    adata = AnnData(
        6 * np.eye(3)[place] + rng.normal(0, 0.3, (len(place), 3)),
        obs=pd.DataFrame({"time": time, "kind": kind}).rename(str),
        obsm={"spatial": 3 * np.eye(3, 2)[place] + rng.uniform(-0.5, 0.5, (len(place), 2))},
    )
    adata.obs_names = [f"cell{k // 2}" for k in range(len(place))]
    return quick_fit(adata, features="X", label_key="kind", growth=True, align="none")


def test_growth_on_the_way_weighs_the_descendants(clone):
    shares = clone.transitions(0, 2)
    assert_allclose(shares.loc["founder", ["a", "b"]], [0.75, 0.25], atol=0.05)
    assert shares.loc["(no label)", "(no label)"] > 0.85
    assert clone.transitions(2, 0).loc["a", "founder"] > 0.9


def test_repeated_names_are_kept_but_choose_no_cell(clone):
    found = clone.descendants(0, {"kind": ["founder"]}, at=1)
    assert list(found.index[:3]) == ["cell80", "cell80", "cell81"]
    assert found["weight"].iloc[:80].sum() > 0.99
    assert clone.predict(clone.times).obs_names.is_unique
    with pytest.raises(tpd.InputError, match="2 cells named 'cell0'"):
        clone.trajectories(0, "cell0")


def test_the_couplings_join_the_measured_cells(embryo_model):
    measured, couplings = embryo_model.predict(embryo_model.times), embryo_model.couplings()
    sizes = measured.obs["stage"].value_counts()
    assert list(couplings) == [(9.5, 10.5), (10.5, 12.5)]
    for (earlier, later), plan in couplings.items():
        assert plan.shape == (sizes[earlier], sizes[later])
        assert (plan != embryo_model.coupling(earlier, later)).nnz == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.transitions(9.5, 10), "one of E9.5, E10.5, E12.5"),
        (lambda model: model.transitions(9.5, "E9.5"), "the same slice"),
        (lambda model: model.transitions(9.5, 10.5, label_key="x"), "side.*label_key='x'"),
        (lambda model: model.descendants(10.5, [0], at=9.5), "later"),
        (lambda model: model.ancestors(10.5, [0], at=12.5), "earlier"),
        (lambda model: model.trajectories(9.5, []), "at least one"),
        (lambda model: model.trajectories(9.5, [120]), "from 0 to 119"),
        (lambda model: model.trajectories(9.5, [0.5]), "from 0 to 119"),
        (lambda model: model.trajectories(9.5, np.ones(380, bool)), "has 120 cells"),
        (lambda model: model.trajectories(9.5, ["nobody"]), "0 cells named 'nobody'"),
        (lambda model: model.trajectories(9.5, {"side": "top"}), "left, right"),
        (lambda model: model.trajectories(9.5, at=13), "outside the fitted range"),
    ],
)
def test_what_cannot_be_traced_is_refused(embryo_model, call, message):
    with pytest.raises(tpd.InputError, match=message):
        call(embryo_model)
