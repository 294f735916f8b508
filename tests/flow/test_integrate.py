from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tpdate_dist.flow.integrate import integrate, sketch
from tpdate_dist.numerics.groups import in_blocks

CELLS = np.random.default_rng(0).normal(size=(25, 2))


def grow(x, time):
    return time * x


grown = partial(integrate, grow, knots=())


def test_the_error_is_of_second_order():
    errors = [np.abs(grown(CELLS, 0, 1, steps=n) - CELLS * np.e**0.5).max() for n in (20, 40)]
    assert errors[0] < 2e-3
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(("start", "end"), [(0, 1), (1, 0)])
def test_a_sketch_is_of_second_order_at_every_time(start, end):
    def error(steps):
        times = np.linspace(start, end, steps + 1)
        exact = CELLS[:, None] * np.exp((times[1:, None] ** 2 - start**2) / 2)
        return np.abs(sketch(grow, CELLS, times) - exact).max()

    assert error(3) < 0.15
    assert error(20) / error(40) == pytest.approx(4, rel=0.15)


def test_blocks_change_nothing_and_the_input_is_kept():
    cells = CELLS.astype(np.float32)
    integrated = in_blocks(lambda block: grown(block, 1, 0.5), cells, rows=7)
    assert_array_equal(integrated, grown(cells, 1, 0.5))
    assert_array_equal(cells, CELLS.astype(np.float32))
    assert integrated.dtype == np.float32


def test_no_time_means_no_motion():
    assert_array_equal(grown(CELLS, 0.3, 0.3), CELLS)


def jump(x, time):
    return -x if time < 1 else np.full_like(x, 0.01)


@pytest.mark.parametrize(
    ("t_from", "t_to", "expected"),
    [
        (1, 0, CELLS * np.e),
        (1, 51, CELLS + 0.5),
        (0, 101, CELLS / np.e + 1),
        (101, 0, (CELLS - 1) * np.e),
    ],
)
def test_the_right_side_of_a_jump_is_used(t_from, t_to, expected):
    reached = integrate(jump, CELLS, t_from, t_to, knots=(0, 1, 101))
    assert_allclose(reached, expected, rtol=2e-3, atol=2e-3)


def test_pairs_that_attract_close_in_on_their_barycentre():
    pairs = np.hstack([CELLS, CELLS[::-1]])
    reached = integrate(lambda both, time: np.roll(both, 2, axis=1) - both, pairs, 0, 0.5, knots=())
    x, y = np.hsplit(reached, 2)
    assert_allclose(x + y, CELLS + CELLS[::-1], atol=1e-12)
    assert_allclose(x - y, (CELLS - CELLS[::-1]) / np.e, rtol=2e-3)
