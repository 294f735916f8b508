import anndata
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import tpdate_dist as tpd
from tests.same import assert_same
from tpdate_dist.prediction import sections
from tpdate_dist.store import storage

READERS = {"zarr": anndata.read_zarr, "h5ad": anndata.read_h5ad}


@pytest.mark.parametrize("ending", READERS)
def test_a_volume_is_the_predicted_sections_stacked(embryo_model, tmp_path, ending):
    out = embryo_model.volume(0.7, tmp_path / f"volume.{ending}", depth_scale=-200, genes=True)
    volume = READERS[ending](out)
    expected = embryo_model.predict([9.5, 10.2, 10.9, 11.6, 12.3], genes=True)
    # Which of pandas's two types of text comes back from a file depends on anndata's release.
    assert_frame_equal(*(cells.obs.astype({"source_cell": str}) for cells in (volume, expected)))
    assert_frame_equal(volume.to_df(), expected.to_df(), atol=1e-5)
    assert_array_equal(volume.obsm["spatial"][:, :2], expected.obsm["spatial"])
    assert_array_equal(volume.obsm["spatial"][:, 2], -200 * expected.obs["stage"])


def test_measured_sections_are_met_and_their_own_depth_is_replaced(quick_fit, tissue, tmp_path):
    adata = tissue[tissue.obs["time"] != 0.5].copy()
    flat, depth = adata.obsm["spatial"], np.where(adata.obs["time"] == 0, 0.1, 0.7)
    adata.obs["time"], adata.obsm["spatial"] = depth, np.column_stack([depth, flat])
    out = quick_fit(adata, features="X", align="none").volume(0.2, tmp_path / "volume.h5ad")
    volume = anndata.read_h5ad(out)
    assert list(volume.obs["time"].unique()) == [0.1, 0.3, 0.5, 0.7]
    np.testing.assert_allclose(
        volume.obsm["spatial"][-150:], np.column_stack([flat, depth])[-150:], atol=1e-6
    )

    adata.obsm["spatial"][:, 0] = adata.X[:, 0]
    with pytest.raises(tpd.InputError, match="3 coordinates already"):
        quick_fit(adata, features="X", align="none").volume(0.2, out)


@pytest.mark.parametrize(
    ("step", "scale", "message"),
    [
        *((step, 1, "`step` .* from 3e-05 to 3") for step in (0, -1, np.nan, 1e-9, 4, "1")),
        *((1, scale, "`depth_scale`") for scale in (0, np.inf)),
    ],
)
def test_steps_and_scales_without_a_volume_are_refused(
    embryo_model, tmp_path, step, scale, message
):
    with pytest.raises(tpd.InputError, match=message):
        embryo_model.volume(step, tmp_path / "volume.zarr", depth_scale=scale)
    assert not list(tmp_path.iterdir())


def stop_after(monkeypatch, count):
    """Interrupt a volume once it has so many sections. Gives the depths that are computed."""
    depths, streamed = [], sections.streamed

    def counted(run, times, *more):
        if len(depths) == count:
            depths.append(None)
            raise KeyboardInterrupt
        depths.extend(times)
        return streamed(run, times, *more)

    monkeypatch.setattr(sections, "streamed", counted)
    return depths


@pytest.mark.parametrize("ending", READERS)
def test_an_interrupted_volume_leaves_the_earlier_one_and_resumes(
    embryo_model, tmp_path, monkeypatch, ending
):
    out, read = tmp_path / f"volume.{ending}", READERS[ending]
    whole = read(embryo_model.volume(0.5, out, counts=True))
    earlier = read(embryo_model.volume(3, out)).n_obs
    depths = stop_after(monkeypatch, 3)
    with pytest.raises(KeyboardInterrupt):
        embryo_model.volume(0.5, out, counts=True, workers=1)
    assert read(out).n_obs == earlier
    assert_same(read(embryo_model.volume(0.5, out, counts=True, workers=1)), whole)
    assert depths == [9.5, 10, 10.5, None, 11, 11.5, 12, 12.5]
    assert list(tmp_path.iterdir()) == [out]


def test_sections_of_another_volume_are_not_resumed(embryo_model, tmp_path, monkeypatch):
    stop_after(monkeypatch, 2)
    with pytest.raises(KeyboardInterrupt):
        embryo_model.volume(1, tmp_path / "v.zarr", depth_scale=1, workers=1)
    volume = anndata.read_zarr(embryo_model.volume(1, tmp_path / "v.zarr", depth_scale=2))
    assert_array_equal(volume.obsm["spatial"][:, 2], 2 * volume.obs["stage"])


def test_a_users_folder_in_the_place_of_the_scratch_is_left_alone(embryo_model, tmp_path):
    (tmp_path / "v.zarr.partial").mkdir()
    (tmp_path / "v.zarr.partial" / "thesis.tex").write_text("mine")
    with pytest.raises(tpd.InputError, match=r"thesis\.tex"):
        embryo_model.volume(1, tmp_path / "v.zarr")
    assert (tmp_path / "v.zarr.partial" / "thesis.tex").read_text() == "mine"


def test_a_volume_in_an_object_store_equals_one_on_disk(embryo_model, s3, tmp_path):
    url = embryo_model.volume(1, "s3://bucket/a volume[1].zarr", counts=True)
    on_disk = embryo_model.volume(1, tmp_path / "v.zarr", counts=True)
    assert_same(anndata.read_zarr(url), anndata.read_zarr(on_disk))
    assert not storage.exists(f"{url}.partial")
