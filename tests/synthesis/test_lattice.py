import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from tpdate_dist.synthesis.lattice import Lattice, fill


def spots(hexagonal, pitch=1.0, degrees=0.0, radius=12, jitter=0.0):
    i, j = np.mgrid[-2 * radius : 2 * radius, -2 * radius : 2 * radius].reshape(2, -1)
    z = i + j * np.exp(1j * np.pi / (3 if hexagonal else 2))
    z = z[np.abs(z) <= radius] * np.exp(1j * np.radians(degrees))
    noise = np.random.default_rng(0).normal(0, jitter, (len(z), 2))
    return pitch * (np.column_stack([z.real, z.imag]) + noise) + 300


@pytest.mark.parametrize("hexagonal", [True, False])
@pytest.mark.parametrize(
    ("degrees", "radius", "jitter"), [(0, 4, 0), (30, 90, 0.02), (77, 9, 0.07)]
)
def test_a_lattice_is_found_however_it_lies(hexagonal, degrees, radius, jitter):
    exact, given = (spots(hexagonal, 55, degrees, radius, noise) for noise in (0, jitter))
    kept = np.random.default_rng(1).random(len(given)) < 0.85
    found = Lattice.find(given[kept])
    assert (found.hexagonal, found.pitch) == (hexagonal, pytest.approx(55, rel=0.005))
    np.testing.assert_allclose(found.places(found.nodes(exact)), exact, atol=2)


def test_cells_are_no_lattice():
    rng = np.random.default_rng(0)
    line = np.column_stack([np.arange(50.0), np.zeros(50)])
    scattered = rng.random((500, 2))
    for cells in (scattered, np.rint(300 * scattered), spots(True, jitter=0.2), line, line * 0):
        assert Lattice.find(cells) is None


@pytest.mark.parametrize("hexagonal", [True, False])
def test_one_lattice_turns_and_stretches_into_another(hexagonal):
    first, last = spots(hexagonal), spots(hexagonal, 4, 200) + 0.3
    start, end = Lattice.find(first), Lattice.find(last)
    for lattice, own in ((start.towards(end, 0), first), (start.towards(end, 1), last)):
        np.testing.assert_allclose(lattice.places(lattice.nodes(own)), own, atol=1e-6)
    halfway = start.towards(end, 0.5)
    nodes = halfway.places(halfway.around(first))
    assert np.median(KDTree(nodes).query(nodes, 5)[0][:, 1:], axis=0) == pytest.approx([2] * 4)


def test_rows_and_columns_are_visiums():
    lattice = Lattice.find(given := spots(True, degrees=10))
    row, column = lattice.rows_and_columns(lattice.nodes(given)).T
    assert min(row) == 0 <= min(column) <= 1
    assert not ((row + column) % 2).any()
    redrawn = np.column_stack([column / 2, row * 3**0.5 / 2])
    np.testing.assert_allclose(cdist(redrawn, redrawn), cdist(given, given), atol=1e-6)


def test_filling_is_a_cheapest_matching():
    places = spots(False, radius=6)
    cells = np.repeat(places, 2, axis=0) + np.random.default_rng(0).normal(0, 0.4, (226, 2))
    rows, costs = (
        fill(places, cells, np.full(226, 0.5), np.full(226, 0.5)),
        cdist(places, cells) ** 2,
    )
    assert len(set(rows)) == len(places)
    assert costs[range(113), rows].mean() <= costs[linear_sum_assignment(costs)].mean() + 0.01
