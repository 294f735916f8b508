import numpy as np
import pytest

from tpdate_dist.metrics.paired import pair_distortion, spatial_mse

TRUE = np.random.default_rng(0).normal(size=(50, 2))


def test_a_shift_has_an_error_but_no_distortion():
    shifted = TRUE + np.array([3, 4])
    assert spatial_mse(shifted, TRUE) == pytest.approx(25)
    assert pair_distortion(shifted, TRUE) == pytest.approx(0, abs=1e-12)


def test_shrinking_distorts_by_its_share_even_with_cells_at_one_position():
    true = np.repeat(TRUE[:4], 3, axis=0)
    assert pair_distortion(0.7 * true, true) == pytest.approx(0.3)


def test_one_cell_has_no_pair_to_distort():
    assert pair_distortion(TRUE[:1], TRUE[1:2]) == 0


def test_unpaired_shapes_are_refused():
    with pytest.raises(ValueError, match="one shape"):
        spatial_mse(TRUE[:1], TRUE)
