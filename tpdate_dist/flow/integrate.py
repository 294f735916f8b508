"""Following a velocity field by the midpoint rule."""

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise

import numpy as np

from tpdate_dist.interface.errors import InputError
from tpdate_dist.numerics.arrays import Floats

Velocity = Callable[[Floats, float], Floats]

STEPS = 10  # Between two slices. Paths are nearly straight, and the rule is of second order.
_CHUNK = 8192


def integrate(
    velocity: Velocity,
    states: Floats,
    t_from: float,
    t_to: float,
    *,
    knots: Iterable[float],
    steps: int = STEPS,
    chunk: int = _CHUNK,
) -> Floats:
    """Solve dx/dt = velocity(x, t) for `states` (n, D), forwards or backwards, in chunks of rows.

    The velocity may jump at the `knots`, so each stretch between them gets its own `steps` steps.
    """
    if steps < 1:
        raise InputError(f"steps is {steps}. Give 1 or more.")
    grid = list(_grid(float(t_from), float(t_to), knots, steps))
    reached = np.empty(states.shape, np.result_type(states, np.float32))
    for start in range(0, len(states), chunk):
        x = states[start : start + chunk].astype(float)
        for a, b in grid:
            # Looking from just inside the step picks the right side of a knot in either direction.
            half = x + (b - a) / 2 * velocity(x, float(np.nextafter(a, b)))
            x = x + (b - a) * velocity(half, (a + b) / 2)
        reached[start : start + chunk] = x
    return reached


def integrate_pairs(
    velocities: Callable[[Floats, Floats, float], tuple[Floats, Floats]],
    x: Floats,
    y: Floats,
    t_from: float,
    t_to: float,
    *,
    knots: Iterable[float],
    steps: int = STEPS,
) -> tuple[Floats, Floats]:
    """Solve (ẋ, ẏ) = velocities(x, y, t), where row i of `x` is paired with row i of `y`."""
    dim = x.shape[1]

    def joined(pairs: Floats, time: float) -> Floats:
        return np.hstack(velocities(pairs[:, :dim], pairs[:, dim:], time))

    pairs = integrate(joined, np.hstack([x, y]), t_from, t_to, steps=steps, knots=knots)
    return pairs[:, :dim], pairs[:, dim:]


def _grid(
    t_from: float, t_to: float, knots: Iterable[float], steps: int
) -> Iterator[tuple[float, float]]:
    low, high = sorted((t_from, t_to))
    stops = {low, high, *(float(knot) for knot in knots if low < knot < high)}
    for a, b in pairwise(sorted(stops, reverse=t_to < t_from)):
        yield from pairwise(np.linspace(a, b, steps + 1).tolist())
