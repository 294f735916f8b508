import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.stats import multivariate_normal, ortho_group

from tpdate_dist.alignment.transform import Transform, Warp


def random_transform(dim, seed, size=1.0):
    rng = np.random.default_rng(seed)
    frame = Transform.of(2 * np.eye(dim), 1.5).matrix
    warp = Warp(frame, rng.normal(0, size, (*(4, 5, 3)[:dim], dim)), np.linalg.inv(frame))
    linear = 1.3 * ortho_group.rvs(dim, random_state=seed)
    return Transform(Transform.of(linear, rng.normal(size=dim) / 4).matrix, (warp,))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_warp_follows_its_velocity(dim):
    coefficients = random_transform(dim, 0).warps[0].coefficients
    controls = np.indices(coefficients.shape[:-1]).reshape(dim, -1).T

    def velocity(_, z):
        return multivariate_normal(z).pdf(controls) @ coefficients.reshape(-1, dim)

    start = np.full(dim, 1.2)
    exact = solve_ivp(velocity, (0, 1), start, rtol=1e-8).y[:, -1]
    moved = Warp(np.eye(dim + 1), coefficients, np.eye(dim + 1)).apply(start[None])[0]
    assert np.linalg.norm(moved - exact) < 0.05 * np.linalg.norm(exact - start)


@pytest.mark.parametrize("size", [1, 5])
def test_even_a_violent_warp_never_folds(size):
    (warp,) = random_transform(2, 1, size).warps
    points = np.random.default_rng(0).uniform(-1.5, 2, (2000, 2))
    columns = [warp.apply(points + step) - warp.apply(points) for step in 1e-6 * np.eye(2)]
    assert np.linalg.det(np.stack(columns, axis=-1)).min() > 0
    assert_allclose(warp.invert(warp.apply(points)), points, atol=1e-7)


@pytest.mark.parametrize("dim", [2, 3])
def test_transforms_compose_invert_and_survive_json(dim):
    first, second = random_transform(dim, 2), random_transform(dim, 3)
    points = np.random.default_rng(0).normal(size=(50, dim))
    both = Transform.from_json(json.loads(json.dumps(first.then(second).to_json())))
    assert_allclose(both.apply(points), second.apply(first.apply(points)), atol=1e-12)
    assert_allclose(both.invert(both.apply(points)), points, atol=1e-9)
    assert both.scale == pytest.approx(1.3**2)
