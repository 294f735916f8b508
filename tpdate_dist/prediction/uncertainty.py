"""Where a predicted slice is least to be trusted."""

from collections.abc import Sequence

import numpy as np

from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.numerics.neighbours import nearest
from tpdate_dist.prediction.cache import Cache
from tpdate_dist.prediction.moment import Moment
from tpdate_dist.runs.run import Run
from tpdate_dist.synthesis.disagreement import disagreement


def uncertainty(run: Run, moment: Moment, states: Floats) -> Floats:
    """How little the two neighbours agree about the place of each of the predicted `states`.

    Like the spread of a Brownian bridge, it is 0 at a fitted slice and largest halfway.
    """
    u = moment.fraction
    if moment.measured is not None:
        return np.zeros(len(states), np.float32)
    start, end, values = run.kept_in_memory(uncertain_places, moment.pair)
    common = run.frame.from_user(states, moment.time)[:, run.slices.modalities["spatial"]]
    near = nearest((1 - u) * start + u * end, common, 1)[:, 0]
    return (values[near] * np.sqrt(4 * u * (1 - u))).astype(np.float32)


def uncertain_places(run: Run, pair: int) -> Sequence[Floats]:
    """For each cell of both slices: its place in the earlier, that in the later, and the value.

    In the other slice, a cell's place is the mean of its partners' in the plan. Where only one
    slice has tissue, the value is the largest of any place that both have.
    """
    return Cache.of(run, pair).arrays("uncertainty", lambda: _along_plan(run, pair))


def _along_plan(run: Run, pair: int) -> tuple[Floats, Floats, Floats]:
    plan, both = run.plan(pair), (run.states(pair), run.states(pair + 1))
    masks = plan.sum(axis=1) > 0, plan.sum(axis=0) > 0
    plan = plan[masks[0]][:, masks[1]]
    states = [cells[mask] for cells, mask in zip(both, masks, strict=True)]
    (x, y), (s, h) = (
        [cells[:, run.slices.modalities[name]] for cells in states]
        for name in ("features", "spatial")
    )
    start = np.vstack([s, plan.T @ s / plan.sum(axis=0)[:, None]])
    end = np.vstack([plan @ h / plan.sum(axis=1)[:, None], h])
    halfway = (start + end) / 2
    values = disagreement((x, y), (halfway[: len(s)], halfway[len(s) :]))
    spatial = run.slices.modalities["spatial"]
    alone = np.vstack([cells[~mask, spatial] for cells, mask in zip(both, masks, strict=True)])
    values = np.append(values, np.full(len(alone), values.max()))
    return np.vstack([start, alone]), np.vstack([end, alone]), values
