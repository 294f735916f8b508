import shutil

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData

from tests.report.awkward import GENES, KEY, LABELS, TIME_KEY
from tests.report.browser import chromium
from tpdate_dist.datasets.simulate import tissue


@pytest.fixture(scope="session")
def awkward_data():
    """Counts of types that lie side by side and drift upwards, with markup for names."""
    rng = np.random.default_rng(0)
    day = np.repeat([1.0, 2.0, 3.0], [90, 100, 110])
    types = np.arange(len(day)) % len(LABELS)
    positions = rng.uniform(0, 100, (len(day), 2)) + np.column_stack([100 * types, 200 * day])
    counts = rng.poisson(np.where(np.arange(len(GENES)) == types[:, None], 40, 3))
    obs = pd.DataFrame({TIME_KEY: day, KEY: np.array(LABELS)[types]}).rename(index=str)
    return AnnData(counts, obs, pd.DataFrame(index=GENES), obsm={"spatial": positions + 5e4})


@pytest.fixture(scope="session")
def awkward_model(quick_fit, awkward_data, tmp_path_factory):
    out = tmp_path_factory.mktemp("awkward") / "<i>run"
    options = {"time_key": TIME_KEY, "label_key": KEY, "hold_out": [2], "n_pcs": 5}
    return quick_fit(awkward_data, out=out, **options)


@pytest.fixture(scope="session")
def awkward_report(awkward_model):
    return awkward_model.report()


@pytest.fixture(scope="session")
def bare_model(quick_fit):
    """3D positions and growth; no held-out slice, label, gene or alignment."""
    data = tissue(80, 0, dims=3)
    data = data[data.obs["time"] != 0.5].copy()
    data.obsm["latent"] = data.X[:, :4]
    return quick_fit(data, features="latent", growth=True, total_mass={0: 1, 1: 3}, align="none")


@pytest.fixture(scope="session")
def bare_report(bare_model):
    return bare_model.report()


@pytest.fixture(scope="session")
def uneven_data():
    """Uneven times, long coordinates, a type that appears later, and a stray at the time 3.7."""
    rng = np.random.default_rng(0)
    time = np.repeat([0, 1, 3.7, 10], 120)
    types = np.where(time > 0, rng.integers(0, 3, len(time)), rng.integers(0, 2, len(time)))
    positions = 5e5 + rng.uniform(0, [1000, 2000], (len(time), 2))
    positions[240, 1] = 5e5 + 4000
    obs = pd.DataFrame({"time": time, "type": pd.Categorical(types)}).rename(index=str)
    return AnnData(np.eye(3)[types], obs, obsm={"spatial": positions})


@pytest.fixture(scope="session")
def uneven_model(quick_fit, uneven_data):
    return quick_fit(uneven_data, features="X", label_key="type", hold_out=3.7, align="none")


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    names = ("chromium", "chromium-browser", "google-chrome")
    if not (program := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("there is no Chromium on PATH")
    with chromium(program, tmp_path_factory.mktemp("profile")) as opened:
        yield opened
