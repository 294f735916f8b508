"""Each Lagrangian through a whole fit, from Python and in the form that a job file gives."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

import tpdate_dist as tpd
from tpdate_dist.lagrangians import (
    Fusion,
    GromovWasserstein,
    InnerProductGW,
    Kinetic,
    RadialPotential,
    Separated,
    TravellingPair,
    Variation,
)
from tpdate_dist.runs.run import Run

FEATURES, SPATIAL, PROTEIN = slice(0, 6), slice(6, 8), slice(8, 10)
OWN = """
from tpdate_dist.lagrangians import Fusion

def first_axis(q):
    return q[:, 0]

class Own:
    def __init__(self, lam):
        self.eta, self.inner = 1.0, Fusion(1, lam)

    def action(self, *ends):
        return self.inner.action(*ends)

    def travel(self, *ends):
        return self.inner.travel(*ends)
"""


@pytest.fixture(scope="module", autouse=True)
def own_module(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    (folder / "own_lagrangians.py").write_text(OWN)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield __import__("own_lagrangians")


@pytest.fixture(scope="module")
def data(turning):
    adata = turning[turning.obs["cell_id"].astype(int) < 15].copy()
    adata.obsm["protein"] = np.random.default_rng(0).normal(size=(adata.n_obs, 2))
    return adata


@pytest.fixture
def fit(quick_fit, data, tmp_path):
    return partial(quick_fit, data, hold_out=[0.5], align="none", scale="none", out=tmp_path)


def check(model, lagrangian, objective):
    """The plan is of this Lagrangian: it has the stated objective, and beats chance."""
    run = Run.load(model.path)
    plan, ends = model.coupling(0, 1), (run.states(0), run.states(1))
    found = objective(lagrangian, *ends, plan)
    stated = run.coupled.summary["solves"][0]["objectives"][-1]
    assert stated == pytest.approx(found, rel=0.02, abs=1e-4)
    assert found < objective(lagrangian, *ends, csr_array(np.roll(np.eye(15), 1, axis=0) / 15))
    assert np.isfinite(model.predict(0.5).obsm["spatial"]).all()


def stages(model):
    return sorted(path.name for path in Path(model.path).glob("*-*"))


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (
            lambda own: RadialPotential(np.square, 1, 2, modes=3),
            "{name: radial, potential: 'numpy:square', eta: 1, lam: 2, modes: 3}",
        ),
        (
            lambda own: Variation(own.first_axis, 1, 4, modes=2),
            "{name: phi, phi: 'own_lagrangians:first_axis', lam: 4, modes: 2}",
        ),
        (lambda own: GromovWasserstein(), "gw"),
        (lambda own: InnerProductGW(2), "{name: igw, lam: 2}"),
        (lambda own: own.Own(16), "{name: 'own_lagrangians:Own', lam: 16}"),
    ],
    ids=["radial", "phi", "gw", "igw", "own"],
)
def test_a_spatial_lagrangian(make, text, own_module, fit, objective):
    spatial = make(own_module)
    model = fit(lagrangian=spatial)
    check(model, Separated([(FEATURES, Kinetic()), (SPATIAL, spatial)]), objective)
    before = stages(model)
    assert stages(fit(lagrangian=yaml.safe_load(text))) == before


def test_interaction_on_expression_and_a_third_modality(fit, objective):
    model = fit(eta=2, lam=3, modalities={"features": (1, 5), "protein": (0.5, 0.25)})
    parts = [(FEATURES, Fusion(1, 5)), (SPATIAL, Fusion(2, 3)), (PROTEIN, Fusion(0.5, 0.25))]
    check(model, Separated(parts), objective)
    assert model.predict(0.5).obsm["protein"].shape == (15, 2)
    before = stages(model)
    text = "{features: {lam: 5}, protein: {eta: 0.5, lam: 0.25}}"
    assert stages(fit(eta=2, lam=3, modalities=yaml.safe_load(text))) == before


def test_the_path_ablation_keeps_the_plan_and_learns_straight_lines(fit):
    curved = fit(lam=1000)
    before, losses = stages(curved), Run.load(curved.path).trained.summary["loss"]
    straight = fit(lam=1000, method="qot-straight")
    assert [name[:5] for name in set(stages(straight)) - set(before)] == ["train"]
    assert Run.load(straight.path).trained.summary["loss"] != losses


def test_the_papers_edges_do_not_bind_a_baseline(fit):
    def bound(method):
        model = fit(preset="paper", method=method, tolerance=0.5)
        return Run.load(model.path).coupled.summary["solves"][0]["bound"]

    assert [bound("qot-straight"), bound("ot-cfm")] == ["support", "exact"]


@pytest.mark.slow
def test_a_users_class_and_function_reach_rays_workers(fit, ray_cluster):
    class Sideways:
        eta = 1.0

        def action(self, x0, x1, y0, y1):
            dx, dy = x1 - x0, y1 - y0
            return (dx**2 + dy**2).sum(axis=1) / 2 + (dx - dy)[:, 0] ** 2

        def travel(self, x0, x1, y0, y1, t):
            dx, dy = x1 - x0, y1 - y0
            return TravellingPair(x0 + t[:, None] * dx, y0 + t[:, None] * dy, dx, dy)

    options = {"lagrangian": Sideways(), "flow": "interaction", "self_driven": lambda x, t: -x}
    local = fit(**options)
    plan, added = local.coupling(0, 1), local.pairs.decompose(0.5).obsm["interaction_spatial"]
    # Ray Train is slow to start, so only one of the two fields is learned again.
    for name in ("couple", "interaction"):
        shutil.rmtree(*Path(local.path).glob(f"{name}-*"))
    remote = fit(**options, engine="ray")
    assert_allclose(remote.coupling(0, 1).toarray(), plan.toarray(), atol=1e-6)
    assert_allclose(remote.pairs.decompose(0.5).obsm["interaction_spatial"], added, atol=1e-4)
    assert tpd.load(remote.path).predict(0.5).n_obs == 15
