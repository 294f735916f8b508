"""Slices in different units are converted where their inputs settle it, and else get a warning."""

import numpy as np
import pytest
from anndata import AnnData, concat

from tests.readers.platforms import layouts
from tpdate_dist.inputs.open import open_inputs
from tpdate_dist.interface.errors import TpdateWarning
from tpdate_dist.interface.settings import Settings
from tpdate_dist.readers.unit_clues import SPOT_STEPS
from tpdate_dist.store.export import write_anndata


def positions(inputs, **options):
    settings = Settings(**{"times": range(len(inputs))} | options)
    return [s.positions for s in open_inputs(inputs, settings).slices]


def scaled(data, factor):
    data = data.copy()
    data.obsm["spatial"] = data.obsm["spatial"] * factor
    return data


def cells(count, width, seed=0):
    rng = np.random.default_rng(seed)
    data = AnnData(rng.poisson(3, (count, 12)), obsm={"spatial": rng.uniform(0, width, (count, 2))})
    data.var_names = layouts.GENES
    return data


@pytest.fixture
def spots():
    return layouts.tissue(steps=SPOT_STEPS, hexagonal=True)


@pytest.mark.parametrize("one_file", [False, True])
def test_visium_at_two_resolutions(spots, one_file, notes):
    slices = [spots, scaled(spots, 2)]
    if one_file:
        joined = concat(slices, label="time", keys=[0, 1], index_unique="_")
        found = positions([joined], times=())
    else:
        found = positions(slices)
    np.testing.assert_allclose(found[1], spots.obsm["spatial"])
    assert "scaled by 0.5" in notes.text


@pytest.mark.parametrize("size", [8, 16])
def test_bins_of_visium_hd_in_pixels_beside_their_folder(size, tmp_path):
    folder = layouts.visium_hd(tmp_path, {8: layouts.tissue(0, (8, 8))}, layouts.tissue())
    bins = layouts.tissue(1, (size, size))
    bins.obs_names = [f"day1_s_{size:03}um_{n:05}_00000-1" for n in range(48)]
    found = positions([folder, scaled(bins, 3.65)])
    np.testing.assert_allclose(found[1], bins.obsm["spatial"])


def test_square_lattices_of_no_known_size():
    bins = layouts.tissue()
    np.testing.assert_allclose(positions([bins, scaled(bins, 1 / 25)])[1], bins.obsm["spatial"])
    larger = scaled(bins[(bins.obs["array_row"] < 3) & (bins.obs["array_col"] < 4)], 2)
    np.testing.assert_array_equal(positions([bins, larger])[1], larger.obsm["spatial"])


def test_sections_that_were_registered_with_a_scale_stay_so(spots):
    crop = spots[(spots.obs["array_col"] < 12) & (spots.obs["array_row"] < 5)].copy()
    own, whole = (
        data.obsm["spatial"] - np.median(data.obsm["spatial"], axis=0) for data in (crop, spots)
    )
    factor = np.median(np.linalg.norm(whole, axis=1)) / np.median(np.linalg.norm(own, axis=1))
    crop.obsm["spatial"] = own * factor + np.median(spots.obsm["spatial"], axis=0)
    with pytest.warns(TpdateWarning, match=f"{factor:.3g} times as long.*registered"):
        np.testing.assert_array_equal(positions([spots, crop])[1], crop.obsm["spatial"])


def with_header(data, vendor):
    """In that vendor's own unit, with what its usual reader keeps."""
    x, y = data.obsm["spatial"].T
    if vendor == "Space Ranger":
        data.uns["spatial"] = {"a": {"scalefactors": {"microns_per_pixel": 0.27}, "images": {}}}
        return scaled(data, 1 / 0.27)
    if vendor.startswith("Stereopy"):
        data.uns = {"resolution": 715, "bin_size": 50}
        return scaled(data, 1 / 0.715 / (50 if vendor.endswith("bins") else 1))
    if vendor == "CosMx":
        columns = {"CenterX_global_px": x / 0.12, "CenterY_global_px": y / 0.12}
        data.obs = data.obs.assign(**columns, Area=1e4, **{"Area.um2": 144.0})
        return scaled(data, 1 / 0.12)
    data.obs = data.obs.assign(x_centroid=x, y_centroid=y)
    return scaled(data, 1e-3)


@pytest.mark.parametrize("vendor", ["Space Ranger", "Stereopy", "Stereopy bins", "CosMx", "Xenium"])
@pytest.mark.parametrize("stored", [False, True])
def test_a_vendors_header_beside_an_instruments_files(vendor, stored, tmp_path):
    folder, true = layouts.xenium(tmp_path / "a", layouts.tissue()), cells(200, 350)
    given = with_header(true.copy(), vendor)
    if stored:
        write_anndata(given, given := tmp_path / "b.h5ad")
    np.testing.assert_allclose(positions([folder, given])[1], true.obsm["spatial"])


def test_a_header_that_has_outlived_its_unit_is_not_followed(tmp_path):
    folder, true = layouts.xenium(tmp_path, layouts.tissue()), cells(200, 350)
    true.uns = with_header(true.copy(), "Space Ranger").uns
    np.testing.assert_array_equal(positions([folder, true])[1], true.obsm["spatial"])


@pytest.mark.parametrize("key", ["StereoChip", "Stereo-seqChip"])
def test_a_gems_serial_number_tells_its_pitch(key, tmp_path):
    new, old = (layouts.gem(tmp_path / name, layouts.tissue()) for name in ("a.gem", "b.gem"))
    old.write_text(f"#{key}=DP8400013846TR_F5\n{old.read_text()}")
    found = positions([new, old])
    np.testing.assert_allclose(found[1], found[0] * 715 / 500)


@pytest.mark.parametrize("factor", [1 / 50, 0.5, 3.65])
@pytest.mark.parametrize("held_out", [False, True])
def test_otherwise_the_spacing_gives_a_warning_with_the_factor(factor, held_out):
    first = cells(300, 1000)
    slices = [first, scaled(first, factor), *[first] * held_out]
    with pytest.warns(TpdateWarning, match="times as far apart.*to one unit") as caught:
        positions(slices, hold_out=[1] * held_out)
    assert f"lie {factor:.3g} times" in str(caught[0].message)


@pytest.mark.parametrize(
    ("count", "width"),
    [(2700, 3000), (1200, 2400), (30, 1000), (3000, 1000), (75, 500)],
    ids=["grown", "grown with larger cells", "subsampled", "divided", "cropped"],
)
def test_a_true_change_gets_none(count, width):
    later = cells(count, width, seed=1)
    np.testing.assert_array_equal(positions([cells(300, 1000), later])[1], later.obsm["spatial"])


def test_a_lattice_that_grew_and_was_subsampled_gets_none_unless_its_step_changed():
    small, grown = cells(400, 1), cells(400, 1, seed=1)
    for data, side in ((small, 20), (grown, 60)):
        bins = np.random.default_rng(0).choice(side**2, 400, replace=False)
        data.obsm["spatial"] = 50.0 * np.column_stack(np.divmod(bins, side))
    np.testing.assert_array_equal(positions([small, grown])[1], grown.obsm["spatial"])
    with pytest.warns(TpdateWarning, match="times as far apart"):
        positions([small, scaled(grown, 2)])
