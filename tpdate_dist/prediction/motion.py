"""Single cells carried by the flow.

States are in scaled units, and in one of two frames. The field knows the common frame, from which
the tissue's overall motion has been taken out. `placed` puts that motion back, which gives the
frame of the results.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from tpdate_dist.alignment.planes import depth_axis
from tpdate_dist.flow.integrate import STEPS, integrate
from tpdate_dist.numerics.arrays import Bools, Floats, Ints
from tpdate_dist.numerics.groups import in_blocks
from tpdate_dist.prediction.moment import Moment, locate
from tpdate_dist.prediction.selection import Cells
from tpdate_dist.runs.run import Run
from tpdate_dist.runs.samples import sample_count

# Each thread follows this many cells to their end. Threads that shared the network's small batches
# would mostly wait for one another.
ROWS_A_TASK = 4096


def measured_states(run: Run, index: int) -> Floats:
    """Fitted slice `index` in the frame of the results.

    That is the frame it was given in, unless each slice or each sample came in a frame of its own.
    """
    piece = run.slices.fitted[index]
    if run.settings.own_frames:
        return run.states(index)
    if sample_count(piece) > 1:
        return placed(run, locate(run.slices, piece.time), run.states(index))
    return piece.states()


def in_shared_tissue(run: Run, moment: Moment, cells: Cells) -> Bools:
    """Which of `cells` lie where both neighbours of the moment have tissue. Only those move."""
    if run.settings.overlap == "full":
        return np.ones(len(cells.rows), bool)
    if (side := cells.index - moment.pair) in (0, 1):
        return run.shared(moment.pair)[side][cells.rows]
    # The cells are from a slice further away, so they are followed into the moment's interval.
    origin, start = run.slices.fitted[cells.index].time, run.states(cells.index)[cells.rows]
    inside = run.slices.fitted[moment.pair].time + moment.span / 2
    moving = run.shared(cells.index - (side > 0))[side > 0][cells.rows]
    return _carry_shared(run, start, moving, origin, inside, STEPS, origin)[1]


def carried_states(run: Run, moment: Moment, cells: Cells) -> Floats:
    """The predicted states of `cells` at the moment, (rows, D)."""
    return restrained(run, cells, flowed_states(run, moment, cells))


def flowed_states(run: Run, moment: Moment, cells: Cells) -> Floats:
    """Where the flow takes `cells` by the moment, (rows, D)."""
    if cells.index == moment.measured:
        return measured_states(run, cells.index)[cells.rows]
    start, states = run.slices.fitted[cells.index].time, run.states(cells.index)[cells.rows]
    moving = in_shared_tissue(run, moment, cells)
    states, _ = _carry_shared(run, states, moving, start, moment.time, STEPS, start)
    return placed(run, moment, states)


def followed_states(run: Run, index: int, rows: Ints, moments: Sequence[Moment]) -> Floats:
    """`flowed_states` at each moment, (moments, rows, D), across any slices.

    Each moment is reached from the one before it, outwards from the slice.
    """
    start, origin = run.states(index)[rows], run.slices.fitted[index].time
    shortest = np.diff([piece.time for piece in run.slices.fitted]).min()
    followed = np.empty((len(moments), *start.shape), start.dtype)
    # `reached` has the last time, states and moving cells, backwards and forwards. The first slice
    # has no interval behind it and the last none ahead, but no moment lies there either.
    pairs = np.clip([index - 1, index], 0, len(run.slices.fitted) - 2).tolist()
    reached = [(origin, start, run.shared(pair)[index - pair][rows]) for pair in pairs]
    for k, moment in sorted(enumerate(moments), key=lambda item: abs(item[1].time - origin)):
        time, states, moving = reached[moment.time > origin]
        steps = int(np.clip(np.ceil(STEPS * abs(moment.time - time) / shortest), 1, STEPS))
        states, moving = _carry_shared(run, states, moving, time, moment.time, steps, origin)
        reached[moment.time > origin] = moment.time, states, moving
        followed[k] = placed(run, moment, states)
    return followed


def restrained(run: Run, cells: Cells, flowed: Floats) -> Floats:
    """The `flowed` states of `cells`, but along depth with their measured features."""
    if run.settings.axis == "time":
        return flowed
    return np.where(_is_position(run), flowed, run.states(cells.index)[cells.rows])


def velocities(run: Run, moment: Moment, cells: Cells, flowed: Floats) -> Floats:
    """The rate of change of `restrained`: the flow's, plus the tissue's overall motion."""
    common = run.frame.from_user(flowed, moment.time).astype(np.float32)
    own = in_blocks(partial(run.field.velocity, time=moment.time), common, rows=ROWS_A_TASK)
    if not (moving := in_shared_tissue(run, moment, cells)).all():
        own[~moving] = run.kept_in_memory(_depth_rate, moment.pair)
    rates = run.frame.velocity_to_user(common, own, moment.time).astype(np.float32)
    return rates if run.settings.axis == "time" else rates * _is_position(run)


def placed(run: Run, moment: Moment, states: Floats) -> Floats:
    """States of the common frame, in the pose that the tissue has at the moment."""
    frame, moved = run.frame, states.copy()
    moved[:, frame.spatial] = frame.positions_to_user(states[:, frame.spatial], moment.time)
    return moved


def _is_position(run: Run) -> Bools:
    mask = np.zeros(run.slices.n_columns, bool)
    mask[run.slices.modalities["spatial"]] = True
    return mask


def _carry_shared(
    run: Run, states: Floats, moving: Bools, start: float, end: float, steps: int, origin: float
) -> tuple[Floats, Bools]:
    """Carry the `moving` cells of the slice at `origin`, and say which still move at the `end`.

    Under a partial overlap, a cell stops for good when it reaches a slice at a place that the next
    slice lacks. Cells that have stopped keep only their depth up to date.
    """
    if run.settings.overlap == "full":
        return _carry(run, states, start, end, steps), moving
    times, forwards = [piece.time for piece in run.slices.fitted], end > start
    inner = [time for time in times if min(start, end) < time < max(start, end)]
    states, spatial = states.copy(), run.slices.modalities["spatial"]
    for here, there in pairwise(sorted({start, *inner, end}, reverse=not forwards)):
        if here in times and here != origin:
            index = times.index(here)
            nearest = KDTree(run.states(index)[:, spatial]).query(states[:, spatial])[1]
            moving = moving & run.shared(index - (not forwards))[not forwards][nearest]
        if moving.any():
            states[moving] = _carry(run, states[moving], here, there, steps)
        pair = locate(run.slices, min(here, there)).pair
        states[~moving] += (there - here) * run.kept_in_memory(_depth_rate, pair)
    return states, moving


def _depth_rate(run: Run, pair: int) -> Floats:
    """The velocity of a cell that stays in place: 0, unless a coordinate is the sections' depth."""
    spatial, (earlier, later) = run.slices.modalities["spatial"], run.slices.fitted[pair : pair + 2]
    first, second = run.states(pair), run.states(pair + 1)
    rate = np.zeros(first.shape[1], np.float32)
    if (axis := depth_axis([first[:, spatial], second[:, spatial]])) is not None:
        z = spatial.start + axis
        rate[z] = (second[:, z].mean() - first[:, z].mean()) / (later.time - earlier.time)
    return rate


def _carry(run: Run, states: Floats, start: float, end: float, steps: int = STEPS) -> Floats:
    field = run.field
    flow = partial(
        integrate, field.velocity, t_from=start, t_to=end, knots=field.knots, steps=steps
    )
    return in_blocks(flow, states, rows=ROWS_A_TASK)
