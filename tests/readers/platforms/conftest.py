import numpy as np
import pandas as pd
import pytest
from anndata import AnnData

from tests.readers.platforms import layouts
from tpdate_dist.inputs.open import open_inputs
from tpdate_dist.interface.settings import Settings


@pytest.fixture
def data():
    return layouts.tissue()


def read_slice(path, **options):
    """All that a fit would take from one input."""
    inputs = open_inputs([path, path], Settings(times=[0, 1], **options))
    first = inputs.slices[0]
    counts = np.vstack([chunk.read().toarray() for chunk in first.chunks(inputs.genes, 20)])
    var = first.values.var_of(inputs.genes)
    var = pd.DataFrame({key: column.to_numpy() for key, column in var.items()}, inputs.genes)
    obs = first.source.obs.iloc[first.rows].rename_axis(None)
    return AnnData(counts, obs, var, obsm={"spatial": first.positions})


@pytest.fixture
def read():
    return read_slice


@pytest.fixture
def reads_as():
    """Check that an input has the genes of `expected`, and each cell's counts at its position."""

    def check(path, expected, shift=0.0, **options):
        found = read_slice(path, **options)
        assert list(found.var_names) == list(expected.var_names)
        ours, theirs = (np.lexsort(own.obsm["spatial"].round(3).T) for own in (found, expected))
        np.testing.assert_allclose(
            found.obsm["spatial"][ours], expected.obsm["spatial"][theirs] + shift, atol=1e-6
        )
        np.testing.assert_array_equal(found.X[ours], expected.X[theirs])
        return found

    return check


@pytest.fixture
def refused(refusal):
    return lambda path, **options: refusal([path, path], times=[0, 1], **options)
