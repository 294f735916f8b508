import anndata
import numpy as np
import pandas as pd
import pytest
from scipy.sparse import issparse

from tpdate_dist.cli import main
from tpdate_dist.datasets.development import MARKERS
from tpdate_dist.datasets.simulate import simulate


@pytest.fixture(scope="module")
def embryo():
    return simulate("development")


def test_counts_are_sparse_whole_overdispersed_and_of_varying_depth(embryo):
    assert issparse(embryo.X)
    assert embryo.X.dtype.kind == "i"
    counts = embryo.X[:1500].toarray()
    depth = counts.sum(axis=1)
    assert 0.5 < np.mean(counts == 0) < 0.8
    assert depth.std() / depth.mean() > 0.25
    expected = np.outer(depth, counts.mean(axis=0)) / depth.mean()
    assert np.mean((counts - expected) ** 2 / expected) > 1.2  # 1 for Poisson counts


def test_the_middle_slice_has_types_that_neither_end_has(embryo):
    cells = pd.crosstab(embryo.obs["time"], embryo.obs["cell_type"])
    assert cells.sum(axis=1).to_dict() == {0: 1500, 0.5: 2000, 1: 2500}
    shares = cells.div(cells.sum(axis=1), axis=0)
    passing = shares[["chondroblast", "myoblast", "neuroblast"]]
    assert passing.loc[0.5].min() > 0.2
    assert passing.loc[[0, 1]].max(axis=None) < 0.03
    assert shares.loc[1, ["cartilage", "muscle", "neuron"]].min() > 0.2


def test_each_marker_is_highest_in_its_type(embryo):
    means = embryo.to_df().groupby(embryo.obs["cell_type"], observed=True).mean()
    assert {means[gene].idxmax(): gene for gene in MARKERS.values()} == MARKERS


def test_the_outline_lengthens_and_bends(embryo):
    def length_and_sag(time):
        x, y = embryo.obsm["spatial"][embryo.obs["time"] == time].T
        return np.ptp(x), -np.polyfit(x / x.std(), y / x.std(), 2)[0]

    (short, straight), (long, bent) = length_and_sag(0), length_and_sag(1)
    assert long > 1.3 * short
    assert bent > straight + 0.15


def test_the_command_writes_what_the_seed_fixes(tmp_path, capsys):
    out = str(tmp_path / "embryo.h5ad")
    main(["simulate", "development", "--cells", "3", "--seed", "1", "--out", out])
    assert "--features" not in capsys.readouterr().out
    written = anndata.read_h5ad(out).X
    assert written.shape == (12, 300)
    assert (written != simulate("development", cells=3, seed=1).X).nnz == 0
    assert (written != simulate("development", cells=3, seed=2).X).nnz > 0
