"""The pair field and the mean field of a run, on a tissue that turns about a far point."""

import shutil
import sys
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tpdate_dist as tpd
from tpdate_dist import InputError
from tpdate_dist.execution.engine import Engine
from tpdate_dist.pipeline.further_flows import learn_flows
from tpdate_dist.pipeline.workplace import Workplace
from tpdate_dist.runs.run import Run
from tpdate_dist.store import storage

CENTRE, DEPTH, DAYS = np.array([5000.0, -3000.0]), 7.0, 4
SPIN = np.pi / 2 / DAYS
TURN = f"""
import numpy as np

def turn(states, times):
    velocity = np.zeros_like(states)
    velocity[:, 6], velocity[:, 7] = {CENTRE[1]} - states[:, 7], states[:, 6] - {CENTRE[0]}
    return {SPIN} * velocity * (1 + times[:, None])
"""


def turning_velocity(cells):
    x, y = (cells.obsm["spatial"][:, :2] - CENTRE).T
    return SPIN * np.column_stack([-y, x, 0 * x])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture(scope="module")
def fit(quick_fit, turning):
    adata = turning.copy()
    adata.obs["time"] = DAYS * adata.obs["time"].astype(float)
    flat = 300 * adata.obsm["spatial"].astype(float) + CENTRE
    adata.obsm["spatial"] = np.column_stack([flat, np.full(len(flat), DEPTH)])
    return partial(quick_fit, adata, label_key="cell_type")


@pytest.fixture(scope="module")
def model(fit, tmp_path_factory):
    """The rigid step explains all motion, so the right answers need next to no training."""
    return tpd.load(fit(flow=["pair", "interaction"], out=tmp_path_factory.mktemp("run")).path)


@pytest.fixture
def folder(model, tmp_path):
    model.save(tmp_path / "run")
    return tmp_path / "run"


def test_pairs_have_the_turns_velocity_and_follow_it(model):
    cells, truth = model.predict(1, source="earlier"), model.predict(DAYS)
    partners = cells[::-1]
    for side in model.pairs.velocities(cells, partners):
        assert_allclose(side.obsm["velocity_spatial"], turning_velocity(side), atol=0.1)
    reached, others = model.pairs.carry(cells, partners, DAYS)
    assert_allclose(reached.obsm["spatial"], truth.obsm["spatial"], atol=0.1)
    assert_allclose(others.X, truth.X[::-1], atol=1e-3)
    assert set(reached.obs["time"]) == {DAYS}
    assert list(others.obs["cell_type"]) == list(partners.obs["cell_type"])
    assert "velocity_spatial" not in cells.obsm


def test_a_rigid_turn_is_self_driven_and_the_mean_field_follows_it_backwards(model):
    parts = model.pairs.decompose(3)
    assert_allclose(parts.obsm["self_driven_spatial"], turning_velocity(parts), atol=0.1)
    assert_allclose(parts.obsm["interaction_spatial"], 0, atol=0.1)
    reached = model.pairs.simulate(DAYS, 0, partners=2)
    assert_allclose(reached.obsm["spatial"], model.predict(0).obsm["spatial"], atol=0.1)


def test_without_the_rigid_step_a_pair_still_keeps_its_distance(fit):
    """Straight lines would bring the two 29% closer."""
    model = fit(flow="pair", hold_out=[2], align="none", eta=1, lam=16, steps=300)
    cells = model.predict(0)
    partners = cells[np.roll(np.arange(30), 1)]
    x, y = (side.obsm["spatial"] for side in model.pairs.carry(cells, partners, 2))
    before = np.linalg.norm(cells.obsm["spatial"] - partners.obsm["spatial"], axis=1)
    assert rms(np.linalg.norm(x - y, axis=1) - before) < 0.1 * rms(before)


def test_a_users_function_works_in_her_units_and_is_imported_only_when_passed(
    fit, folder, tmp_path, monkeypatch
):
    (tmp_path / "own_turn.py").write_text(TURN)
    monkeypatch.syspath_prepend(tmp_path)
    fit(flow="interaction", self_driven="own_turn:turn", steps=200, out=folder)
    del sys.modules["own_turn"]

    pairs = tpd.load(folder).pairs
    with pytest.raises(InputError, match=r"own_turn:turn.*Pass that function"):
        pairs.decompose(1)
    with pytest.raises(InputError, match="other velocities"):
        pairs.simulate(0, 1, self_driven=lambda states, times: states)
    with pytest.raises(InputError, match="states' shape"):
        pairs.simulate(0, 1, self_driven=lambda states, times: times)
    assert "own_turn" not in sys.modules

    # The function turns 1 + t times too fast, and the interaction has to take that back.
    parts = pairs.decompose(1, self_driven="own_turn:turn")
    true = turning_velocity(parts)
    assert_allclose(parts.obsm["self_driven_spatial"], 2 * true, atol=1e-2)
    assert rms(parts.obsm["interaction_spatial"] + true) < 0.3 * rms(true)
    del sys.modules["own_turn"]


def test_a_change_redoes_only_the_field_that_it_touches(fit, folder):
    def written():
        return {path.parent.name: path.stat().st_mtime_ns for path in folder.glob("*/stage.json")}

    def kinds(entries):
        return sorted(name.partition("-")[0] for name, _ in entries)

    first = written()
    fit(flow=["interaction", "pair"], out=folder)
    assert written() == first
    fit(flow=["pair", "interaction"], self_driven=lambda states, times: 0 * states, out=folder)
    assert kinds(written().items() ^ first.items()) == ["interaction", "interaction"]
    model = fit(out=folder)
    assert kinds(written().items() ^ first.items()) == ["interaction", "pair"]
    with pytest.raises(InputError, match="`flow='interaction'`"):
        model.pairs.decompose(1)


def test_an_interrupted_field_carries_on_from_its_checkpoint(folder):
    run, steps, last = Run.load(str(folder)), [], {}
    pair = run.flows[0]
    whole = storage.read_arrays(pair.path("weights"))
    shutil.rmtree(pair.path())

    def stop_once(update):
        # Each of the two networks has ten steps. A network's end repeats its last values.
        if update.values is not last.get("values") and 0 < (step := round(20 * update.done)) <= 10:
            last["values"] = update.values
            steps.append((update.stage, step))
            if len(steps) == 5:
                raise KeyboardInterrupt

    place = Workplace(run.root, lambda: Engine("local", 1), stop_once)
    with pytest.raises(KeyboardInterrupt):
        learn_flows(place, run)
    learn_flows(place, run)
    assert steps == [("pair", step) for step in (1, 2, 3, 4, 5, 5, 6, 7, 8, 9, 10)]
    np.testing.assert_equal(storage.read_arrays(pair.path("weights")), whole)


def test_a_run_without_its_pair_field_still_predicts(folder):
    shutil.rmtree(*folder.glob("pair-*"))
    model = tpd.load(folder)
    assert model.predict(1).n_obs == 30
    with pytest.raises(InputError, match="no pair field"):
        model.pairs.carry(model.predict(1), model.predict(1), 2)


def test_wrong_cells_are_refused(model):
    cells, bare = model.predict(1), model.predict(1)
    del bare.obsm["spatial"]
    for call, message in [
        (lambda: model.pairs.velocities(cells, cells[:5]), "5 partners"),
        (lambda: model.pairs.velocities(cells, model.predict(3)), "same time"),
        (lambda: model.pairs.decompose(model.predict([1, 3])), "2 times"),
        (lambda: model.pairs.decompose(bare), r"obsm\['spatial'\]"),
        (lambda: model.pairs.simulate(cells, 9), "outside the fitted range"),
        (lambda: model.pairs.simulate(cells, 2, steps=0), "steps is 0"),
        (lambda: model.pairs.decompose(cells, self_driven=np.add), "particle field"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flow": "triple"}, "pair, interaction"),
        ({"self_driven": "numpy:add"}, "Add `flow='interaction'`"),
        ({"flow": "interaction", "self_driven": "nowhere:b"}, "Cannot import"),
        ({"flow": "interaction", "self_driven": "numpy:pi"}, "Give a function"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(options, message, fit, tmp_path):
    with pytest.raises(InputError, match=message):
        fit(**options, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()
