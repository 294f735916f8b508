import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_bvp

from tpdate_dist.interface.errors import InputError, TpdateWarning
from tpdate_dist.lagrangians import RadialPotential


@pytest.mark.parametrize("dim", [1, 2, 3, 20])
@pytest.mark.parametrize(("eta", "lam"), [(1, 1), (2, 16), (100, 0.01), (1, 0.2)])
def test_the_harmonic_potential_matches_its_closed_form(dim, eta, lam, ends, degenerate):
    x0, x1, y0, y1 = pairs = np.concatenate([ends(50, dim), degenerate(dim)], axis=1)
    q0, q1, w = x0 - y0, x1 - y1, 2 * np.sqrt(lam / eta)
    relative = ((q0**2 + q1**2) * np.cosh(w) - 2 * q0 * q1).sum(axis=1) * w / np.sinh(w)
    action = eta / 4 * (((x1 + y1 - x0 - y0) ** 2).sum(axis=1) + relative)
    t = np.linspace(0, 1, len(x0))[:, None]
    q = (q0 * np.sinh(w * (1 - t)) + q1 * np.sinh(w * t)) / np.sinh(w)
    dq = w * (q1 * np.cosh(w * t) - q0 * np.cosh(w * (1 - t))) / np.sinh(w)

    harmonic = RadialPotential(np.square, eta, lam)
    pair = harmonic.travel(*pairs, t[:, 0])
    assert_allclose(harmonic.action(*pairs), action, rtol=1e-6, atol=1e-12)
    assert_allclose(pair.x - pair.y, q, atol=1e-3)
    assert_allclose(pair.dx - pair.dy, dq, atol=1e-2)


@pytest.mark.parametrize("seed", range(3))
def test_a_quartic_potential_solves_the_euler_lagrange_equation_in_space(seed, ends):
    x0, x1, y0, y1 = pairs = ends(1, 3, seed) / 2
    q0, q1, t = (x0 - y0)[0], (x1 - y1)[0], np.linspace(0, 1, 21)
    exact = solve_bvp(
        lambda _, z: np.vstack([z[3:], 8 * (z[:3] ** 2).sum(axis=0) * z[:3]]),
        lambda a, b: np.r_[a[:3] - q0, b[:3] - q1],
        t,
        np.zeros((6, len(t))),
        tol=1e-6,
    )
    pair = RadialPotential(lambda r: r**4).travel(*pairs.repeat(len(t), axis=1), t)
    assert_allclose(pair.x - pair.y, exact.sol(t)[:3].T, atol=3e-3)


def test_cells_that_repel_go_round_each_other():
    left, right = np.array([[-1.0, 0]]), np.array([[1.0, 0]])
    repulsion = RadialPotential(lambda r: np.exp(-(r**2)), lam=30)
    pair = repulsion.travel(left, right, right, left, np.array([0.5]))
    assert np.linalg.norm(pair.x - pair.y) > 1


def test_paths_that_do_not_settle_are_reported(ends):
    with pytest.warns(TpdateWarning, match="did not settle"):
        RadialPotential(np.abs, lam=16).action(*ends(200, 3))


@pytest.mark.parametrize("potential", [lambda r: 1.0, lambda r: np.full_like(r, np.nan)])
def test_a_potential_with_a_bad_result_is_refused(potential, ends):
    with pytest.raises(InputError, match="one finite number"):
        RadialPotential(potential).action(*ends(3, 2))
