import anndata
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import orthogonal_procrustes

from tpdate_dist.datasets.simulate import simulate, tissue
from tpdate_dist.interface.errors import InputError
from tpdate_dist.store.export import write_anndata


def points(adata):
    return (adata.obsm["spatial"] @ [1, 1j]).reshape(3, -1)


@pytest.mark.parametrize("kind", ["rotation", "distractor", "tissue"])
def test_three_slices_that_depend_on_the_seed_alone(kind):
    adata = simulate(kind, cells=40, seed=1)
    assert adata.shape == (120, 50)
    assert adata.obs["time"].value_counts().to_dict() == {0: 40, 0.5: 40, 1: 40}
    assert np.array_equal(adata.X, simulate(kind, cells=40, seed=1).X)
    assert not np.array_equal(adata.X, simulate(kind, cells=40, seed=2).X)


def test_rotation_turns_unchanging_cells_by_a_right_angle():
    adata = simulate("rotation")
    source, middle, target = points(adata)
    assert len(source) == 2000
    assert (source.mean(), np.mean(abs(source) ** 2)) == pytest.approx((0, 1))
    np.testing.assert_allclose(middle, source * np.exp(1j * np.pi / 4))
    np.testing.assert_allclose(target, source * 1j)
    assert np.array_equal(adata.X[:2000], adata.X[4000:])
    np.testing.assert_allclose(adata.X.std(axis=0), 1, atol=1e-4)


def test_distractor_drifts_each_types_own_genes_linearly():
    adata = simulate("distractor")
    source, middle, target = adata.X.reshape(3, 2000, 50)
    np.testing.assert_allclose(middle, (source + target) / 2, atol=1e-5)
    drift = pd.DataFrame(target - source).groupby(adata.obs["cell_type"].cat.codes.values[:2000])
    drifting = [np.flatnonzero(row > 0.2).tolist() for row in drift.mean().to_numpy()]
    assert drifting == [list(range(36, 41)), list(range(41, 46)), list(range(46, 50))]


def test_tissue_drifts_in_its_shares():
    adata = simulate("tissue")
    counts = pd.crosstab(adata.obs["time"], adata.obs["cell_type"]).to_numpy()
    assert counts.shape == (3, 12)
    assert np.max(counts[2] / counts[0]) > 1.3
    assert adata.X.var(axis=0).sum() == pytest.approx(100, rel=0.1)


@pytest.mark.parametrize(("dims", "degrees"), [(2, 0), (2, 70), (3, 70)])
def test_tissue_deforms_and_turns_only_as_asked(dims, degrees):
    adata = tissue(1500, 0, paired=True, dims=dims, turn_degrees=degrees)
    source, _, target = adata.obsm["spatial"].reshape(3, 1500, dims)
    source, target = source - source.mean(axis=0), target - target.mean(axis=0)
    turn, _ = orthogonal_procrustes(source, target)
    assert np.degrees(np.arctan2(turn[0, 1], turn[0, 0])) == pytest.approx(degrees, abs=0.5)
    assert np.linalg.norm(source @ turn - target, axis=1).mean() > 0.02


def test_one_type_triples_and_the_others_stay():
    obs = tissue(8000, 0, change=0, growth=3).obs
    first, _, last = pd.crosstab(obs["time"], obs["cell_type"]).to_numpy()
    np.testing.assert_allclose(last / first, [3] + [1] * 11, rtol=0.2)


@pytest.mark.parametrize(("kind", "cells"), [("spiral", None), ("tissue", 0)])
def test_bad_request(kind, cells):
    with pytest.raises(InputError):
        simulate(kind, cells=cells)


@pytest.mark.parametrize("read", [anndata.read_h5ad, anndata.read_zarr])
def test_writing_replaces_the_file_and_leaves_nothing_else(read, clean, tmp_path):
    path = tmp_path / "new" / f"out.{read.__name__[-4:]}"
    write_anndata(clean[:5].copy(), path)
    write_anndata(clean, path)
    clean.uns["unwritable"] = object()
    with pytest.raises(Exception, match="object"):
        write_anndata(clean[:7].copy(), path)
    assert np.array_equal(read(path).X, clean.X)
    assert list(path.parent.iterdir()) == [path]


def test_writing_refuses_an_unknown_ending_and_a_foreign_folder(clean, tmp_path):
    with pytest.raises(InputError, match=r"\.h5ad or \.zarr"):
        write_anndata(clean, tmp_path / "out.csv")
    (tmp_path / "out.zarr" / "images").mkdir(parents=True)
    with pytest.raises(InputError, match="other data"):
        write_anndata(clean, tmp_path / "out.zarr")


def test_the_simulators_keep_their_released_name():
    from tpdate_dist.data.simulate import simulate, tissue

    np.testing.assert_array_equal(tissue(20, 3).X, simulate("tissue", cells=20, seed=3).X)
