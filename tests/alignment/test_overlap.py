import numpy as np
import pytest

from tpdate_dist.alignment.overlap import separate_pieces, shared_cells


@pytest.mark.parametrize("cells", [(3000, 3000), (6000, 1000), (1000, 6000)])
def test_the_shared_cells_are_those_that_neither_a_cut_nor_a_hole_has_taken(cells):
    def lost(positions):
        return (positions[:, 0] > 0.7) | (np.linalg.norm(positions - 0.3, axis=1) < 0.15)

    rng = np.random.default_rng(0)
    own, other = (rng.random((count, 2)) for count in cells)
    assert shared_cells(own, other).mean() > 0.995
    assert np.mean(shared_cells(own, other[~lost(other)]) == ~lost(own)) > 0.95


def test_spots_on_shifted_grids_are_shared_up_to_the_cut():
    spots = np.indices((30, 30)).reshape(2, -1).T.astype(float)
    shared = shared_cells(spots, spots[spots[:, 0] < 20] + 0.5)
    assert shared[spots[:, 0] < 20].all()
    assert not shared[spots[:, 0] > 21].any()


def test_pieces_are_found_and_crumbs_are_not():
    rng = np.random.default_rng(0)
    clouds = [
        rng.random((n, 2)) * size + [x, 0]
        for n, size, x in ((900, 1, 0), (600, 1, 1.3), (20, 0.1, -1))
    ]
    pieces = separate_pieces(np.vstack(clouds))
    assert [len(rows) for rows in pieces] == pytest.approx([900, 600], abs=10)
