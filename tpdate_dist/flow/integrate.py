"""Following a velocity field by the midpoint rule."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

import numpy as np

from tpdate_dist.interface.errors import InputError
from tpdate_dist.numerics.arrays import Floats

Velocity = Callable[[Floats, float], Floats]

# From one slice to the next. Few are needed, as paths are nearly straight and the error falls with
# the square of the step.
STEPS = 10


def integrate(
    velocity: Velocity,
    states: Floats,
    t_from: float,
    t_to: float,
    *,
    knots: Iterable[float],
    steps: int = STEPS,
) -> Floats:
    """Solve dx/dt = velocity(x, t), forwards or backwards in time.

    Parameters
    ----------
    velocity
        Takes states (n, D) and one time, and gives their velocities (n, D).
    states
        (n, D), at the time `t_from`.
    t_from, t_to
        The times at which to start and to stop.
    knots
        The times at which the velocity may jump. No step crosses one.
    steps
        The number of steps in each stretch between knots.

    Returns
    -------
    The states (n, D) at `t_to`.
    """
    if steps < 1:
        raise InputError(f"steps is {steps}. Give 1 or more.")
    low, high = sorted((t_from, t_to))
    stops = sorted({low, high, *(t for t in knots if low < t < high)}, reverse=bool(t_to < t_from))
    x = states.astype(float)
    for stretch in pairwise(stops):
        for a, b in pairwise(np.linspace(*stretch, steps + 1).tolist()):
            # A time just inside the step is on the right side of a knot, in either direction.
            half = x + (b - a) / 2 * velocity(x, float(np.nextafter(a, b)))
            x = x + (b - a) * velocity(half, (a + b) / 2)
    return x.astype(np.result_type(states, np.float32))


def sketch(velocity: Velocity, states: Floats, times: Sequence[float]) -> Floats:
    """Like `integrate`, within one interval, in one step from each of the `times` to the next.

    A step reaches its midpoint with the velocity that the step before it found. That halves the
    evaluations of the field, and the error is still of second order.

    Returns
    -------
    The states (n, len(times) − 1, D) at all times but the first.
    """
    reached, slope = [states], velocity(states, float(np.nextafter(times[0], times[1])))
    for a, b in pairwise(map(float, times)):
        slope = velocity(reached[-1] + (b - a) / 2 * slope, (a + b) / 2)
        reached.append(reached[-1] + (b - a) * slope)
    return np.stack(reached[1:], axis=1)
