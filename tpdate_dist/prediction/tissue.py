"""The tissue at a moment, made of the cells of both neighbours.

docs/method/slices.md has the steps: the cells move with their tissue, each place draws on one slice
or the other, spots go to the nodes of a lattice, and nearby cells swap places.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.prediction import motion, spots
from tpdate_dist.prediction.moment import Moment
from tpdate_dist.prediction.pool import STAGES, Paths, Pool, pool_of
from tpdate_dist.prediction.selection import Cells, part_of, select
from tpdate_dist.runs.run import Run
from tpdate_dist.runs.samples import sample_codes
from tpdate_dist.synthesis.lattice import fill
from tpdate_dist.synthesis.repeats import likeness, without_repeats
from tpdate_dist.synthesis.texture import arrange, wanted_pattern
from tpdate_dist.synthesis.turns import copies

Carry = Callable[[Run, Moment, Cells], Floats]


def along_flow(run: Run, index: int, other: int) -> Floats:
    return motion.stages(run, index, other, STAGES)


def draw(
    run: Run,
    moment: Moment,
    source: str = "both",
    *,
    texture: bool = True,
    carry: Carry = motion.carried_states,
    paths: Paths | None = along_flow,
) -> list[tuple[Cells, Floats]]:
    """The cells of a prediction, with their states in the frame of the results.

    Cells that are blended into one tissue go by the `paths`, and any others by `carry`. Without
    `texture`, the blend is an even mix of both neighbours.
    """
    chosen = select(run, moment, source)
    if not chosen[0].blended:
        return [(cells, carry(run, moment, cells)) for cells in chosen]
    pool, u = run.kept_in_memory(pool_of, moment.pair, paths), moment.fraction
    states = motion.placed(run, moment, pool.states(u))
    members, expected, groups = _expected(run, moment, chosen)
    x, positions = pool.features(states), pool.positions(states)
    # A cell is drawn once, unless it has grown or its sample is small.
    allowed = np.maximum(np.ceil(expected - 1e-9), 1).astype(int)
    expected = _with_borders(pool, u, expected, groups) if texture else expected

    if nodes := spots.places(run, moment, [positions[~pool.later], positions[pool.later]]):
        places, pitch = nodes
        wanted = expected * len(places) / expected.sum()
        rows = fill(places / pitch, positions / pitch, wanted, pool.thresholds)
    else:
        rows = np.repeat(pool.order, copies(expected, pool.thresholds, groups)[pool.order])
        # A further copy takes the place of the nearest cell that is not drawn.
        places = positions[without_repeats(rows, allowed, positions, np.zeros_like(groups))]
    rows = without_repeats(rows, allowed, likeness(x, positions), groups)
    if texture:
        measured = list(zip((x[~pool.later], x[pool.later]), pool.links, strict=True))
        rows = rows[arrange(x[rows], places, wanted_pattern(measured, u, x[rows]))]

    order = np.argsort(rows, kind="stable")
    rows, states = rows[order], states[rows[order]]
    states[:, pool.plane] = places[order]
    first, scale = run.slices.fitted[moment.pair].cells, expected.sum() / len(rows)
    parts = []
    for part, cells in enumerate(chosen):
        if (own := members[rows] == part).any():
            found = rows[own] - first * (cells.index - moment.pair)
            mass = np.full(len(found), cells.mass[0] * scale)
            parts.append((replace(cells, rows=found, mass=mass), states[own]))
    return parts


def velocities(run: Run, moment: Moment, cells: Cells) -> Floats:
    """The rates of change of blended `cells`, with the tissue's overall motion."""
    pool = run.kept_in_memory(pool_of, moment.pair, along_flow)
    rows = cells.rows + run.slices.fitted[moment.pair].cells * (cells.index - moment.pair)
    rates = pool.rates(moment.fraction)[rows] / moment.span
    if run.settings.axis == "depth":
        # A change of batch is no change of the cell.
        rates[:, pool.modalities["features"]] = 0
    states = pool.states(moment.fraction)[rows]
    return run.frame.velocity_to_user(states, rates, moment.time).astype(np.float32)


def _expected(run: Run, moment: Moment, chosen: list[Cells]) -> tuple[Ints, Floats, Ints]:
    """For each cell of the pool: its part of `chosen`, its expected copies, and its group.

    A group is one sample of one part, and gives as many cells as `select` takes from it.
    """
    first, second = (piece.cells for piece in run.slices.fitted[moment.pair : moment.pair + 2])
    members, groups = np.full((2, first + second), -1)
    expected = np.zeros(first + second)
    for part, cells in enumerate(chosen):
        rows, mass = part_of(run, moment, cells.index, cells.alone)
        codes = sample_codes(run.slices.fitted[cells.index])
        own, counts = codes[rows], np.bincount(codes[cells.rows], minlength=codes.max() + 1)
        rows = rows + first * (cells.index - moment.pair)
        members[rows], groups[rows] = part, own * len(chosen) + part
        expected[rows] = counts[own] * mass / np.bincount(own, mass)[own]
    return members, expected, groups + 1


def _with_borders(pool: Pool, u: float, expected: Floats, groups: Ints) -> Floats:
    """The `expected` copies once each place leans to one slice, with the same sum in each group."""
    later, w = pool.later[pool.shared], pool.borders.shares(u)
    leaning = expected.copy()
    leaning[pool.shared] *= np.where(later, w / u, (1 - w) / (1 - u))
    before, after = (np.bincount(groups, values) for values in (expected, leaning))
    leaning *= (before / np.where(after > 0, after, 1))[groups]
    return leaning
