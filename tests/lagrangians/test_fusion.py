import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from tpdate_dist.interface.errors import InputError
from tpdate_dist.lagrangians import Fusion, Kinetic, Separated

WEIGHTS = [(1, 16), (100, 0.01), (0.01, 1), (3, 2)]


def density(eta, lam):
    def lagrangian(pair):
        q, dq = pair.x - pair.y, pair.dx - pair.dy
        stretch = (q * dq).sum(axis=1) / norm(q, axis=1)
        return eta / 2 * (pair.dx**2 + pair.dy**2).sum(axis=1) + lam * stretch**2

    return lagrangian


@pytest.mark.parametrize("dim", [1, 2, 3, 50])
@pytest.mark.parametrize(("eta", "lam"), WEIGHTS)
def test_the_action_is_the_integral_along_the_path(dim, eta, lam, ends, integrate):
    fusion, pairs = Fusion(eta, lam), ends(40, dim)
    assert_allclose(fusion.action(*pairs), integrate(fusion, pairs, density(eta, lam)), rtol=1e-6)


@pytest.mark.parametrize("dim", [2, 3])
def test_so_it_is_in_the_degenerate_cases(dim, degenerate, integrate):
    fusion, pairs = Fusion(1, 16), np.delete(degenerate(dim), 2, axis=1)
    assert_allclose(fusion.action(*pairs), integrate(fusion, pairs, density(1, 16)), atol=1e-7)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("eta", "lam"), [(1, 16), (3, 2)])
def test_a_minimiser_finds_no_cheaper_path(dim, seed, eta, lam, ends):
    """Both cells bend freely, by sines, in the whole space."""
    x0, x1, y0, y1 = pairs = ends(1, dim, seed)
    nodes, weights = np.polynomial.legendre.leggauss(100)
    t, waves = (nodes[:, None] + 1) / 2, np.pi * np.arange(1, 7)
    line = Kinetic().travel(*pairs.repeat(len(t), axis=1), t[:, 0])
    sines, slopes = np.sin(t * waves), waves * np.cos(t * waves)

    def cost(flat):
        a, b = flat.reshape(2, len(waves), dim)
        bent = line._replace(
            x=line.x + sines @ a,
            y=line.y + sines @ b,
            dx=line.dx + slopes @ a,
            dy=line.dy + slopes @ b,
        )
        return density(eta, lam)(bent) @ weights / 2

    found = minimize(cost, np.zeros(2 * len(waves) * dim), method="BFGS", tol=1e-3).fun
    action = Fusion(eta, lam).action(x0, x1, y0, y1)[0]
    assert action * (1 - 1e-9) <= found <= action * 1.02


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("lam", [0, 1e-12])
def test_without_interaction_it_is_optimal_transport(dim, lam, ends):
    x0, x1, y0, y1 = ends(100, dim)
    fusion = Fusion(3, lam)
    assert_allclose(fusion.action(x0, x1, y0, y1), 1.5 * ((x1 - x0) ** 2 + (y1 - y0) ** 2).sum(1))
    pair = fusion.travel(x0, x1, y0, y1, np.full(100, 0.25))
    assert_allclose((pair.x, pair.dy), (0.75 * x0 + 0.25 * x1, y1 - y0), atol=1e-7)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("lam", [1e3, 1e6, 1e12])
def test_the_action_over_lambda_tends_to_the_gw_cost(dim, lam, ends):
    x0, x1, y0, y1 = ends(100, dim)
    gw = (norm(x1 - y1, axis=1) - norm(x0 - y0, axis=1)) ** 2
    assert_allclose(Fusion(1, lam).action(x0, x1, y0, y1) / lam, gw, rtol=0, atol=50 / lam)


def test_on_a_line_cells_that_swap_pay_for_passing_each_other():
    left, right = np.array([[-1.0]]), np.array([[1.0]])
    assert Fusion(2, 3).action(left, right, right, left) == pytest.approx([2 * 4 + 3 * 16])


def test_separated_modalities_add_actions_and_join_paths(ends):
    pairs, t = ends(20, 10), np.linspace(0, 1, 20)
    parts = [(slice(0, 5), Fusion(1, 2)), (slice(5, 7), Fusion(9, 4)), (slice(7, 10), Kinetic(3))]
    whole = Separated(parts)
    assert_allclose(whole.action(*pairs), sum(one.action(*pairs[..., at]) for at, one in parts))
    paths = [one.travel(*pairs[..., at], t) for at, one in parts]
    assert_allclose(whole.travel(*pairs, t), np.concatenate(paths, axis=2))


@pytest.mark.parametrize("parts", [[slice(0, 3), slice(2, 4)], [slice(2, None)], [slice(0, 4, 2)]])
def test_columns_must_be_disjoint_blocks(parts):
    with pytest.raises(InputError, match="slice"):
        Separated([(columns, Kinetic()) for columns in parts])


@pytest.mark.parametrize(("eta", "lam"), [(0, 1), (-1, 1), (1, -1), (1, np.nan), ("1", 1)])
def test_bad_weights_are_refused(eta, lam):
    with pytest.raises(InputError, match="Fusion has"):
        Fusion(eta, lam)


def test_the_repr_does_not_depend_on_the_type_of_a_weight():
    assert repr(Fusion(1, np.float32(16))) == "Fusion(eta=1.0, lam=16.0)"
