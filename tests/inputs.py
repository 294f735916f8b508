"""Small inputs, and ways to prepare them, that many tests share."""

import pickle
from itertools import count

import anndata
import numpy as np
import pandas as pd
import pytest
import zarr
from anndata import AnnData

from tpdate_dist.data.prepare import prepare
from tpdate_dist.data.slices import Slices
from tpdate_dist.inputs.open import open_inputs
from tpdate_dist.interface.errors import InputError
from tpdate_dist.interface.settings import Settings
from tpdate_dist.store.export import write_anndata


def write_zarr(adata, path, version):
    """Until 0.14, anndata has a setting of its own for zarr's format."""
    own = {"zarr_write_format": version} if hasattr(anndata.settings, "zarr_write_format") else {}
    with anndata.settings.override(**own), zarr.config.set(default_zarr_format=version):
        write_anndata(adata, path)


@pytest.fixture
def clean():
    """Counts of 12 genes in 40 cells at each of the times 0, 1 and 3."""
    rng = np.random.default_rng(0)
    types = rng.integers(3, size=120)
    rates = rng.gamma(1, 8, (3, 12))[types] * rng.uniform(0.5, 2, (120, 1))
    return AnnData(
        rng.poisson(rates).astype(np.float32),
        obs=pd.DataFrame(
            {"time": np.repeat([0.0, 1, 3], 40), "type": pd.Categorical(np.array([*"abc"])[types])},
            index=[f"cell{n}" for n in range(120)],
        ),
        var=pd.DataFrame(index=[f"gene{n}" for n in range(12)]),
        obsm={"spatial": rng.integers(0, 4000, (120, 2)) / 4},
    )


@pytest.fixture
def parts(clean):
    """The clean data as one AnnData for each slice."""
    return [clean[start : start + 40].copy() for start in (0, 40, 80)]


def through_pickle(units, progress=None, sizes=None):
    """Run units one after another, each as a copy. `sizes` gathers the bytes of those."""
    for unit in units:
        sent = pickle.dumps(unit.call)
        if sizes is not None:
            sizes.append(len(sent))
        yield pickle.loads(sent)(*through_pickle(unit.after, progress, sizes))


@pytest.fixture
def prepared(tmp_path):
    """Prepare any input. Units go through pickle, as they do on a cluster."""
    folders = (str(tmp_path / f"slices{n}") for n in count())

    def run(data, **options):
        settings, url = Settings(**options), next(folders)
        prepare(open_inputs(data, settings), settings, url, through_pickle)
        return Slices(url)

    return run


@pytest.fixture
def states(prepared):
    """The states of all slices of an input, in time order, in one array."""

    def run(data, **options):
        slices = prepared(data, **options)
        ordered = sorted(slices.fitted + slices.held_out, key=lambda s: s.time)
        return np.vstack([s.states() for s in ordered])

    return run


@pytest.fixture
def like_clean(clean, states):
    """Check that an input gives the states that the clean data gives."""
    expected = states(clean.copy())

    def check(data, **options):
        np.testing.assert_allclose(states(data, **options), expected, atol=2e-5)

    return check


@pytest.fixture
def refusal():
    """The message with which an input is refused."""

    def run(data, **options):
        with pytest.raises(InputError) as raised:
            open_inputs(data, Settings(**options))
        return str(raised.value)

    return run


@pytest.fixture
def notes(caplog):
    """What the user has been told so far, in `notes.text`."""
    caplog.set_level("INFO", logger="tpdate_dist")
    return caplog
