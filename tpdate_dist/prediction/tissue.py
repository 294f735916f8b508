"""The tissue at a moment, made of the cells of both neighbouring slices.

The paper draws cells from both slices and carries each along the flow, as `--preset paper` does
here. That gives a mixture. The further steps that make it a tissue are this package's own, and
docs/method/slices.md gives the reasons for them.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.prediction import motion, spots
from tpdate_dist.prediction.moment import Moment
from tpdate_dist.prediction.pool import Paths, Pool, along_flow, pool_of
from tpdate_dist.prediction.selection import Cells, part_of, select
from tpdate_dist.runs.run import Run
from tpdate_dist.runs.samples import sample_codes
from tpdate_dist.synthesis.lattice import fill
from tpdate_dist.synthesis.repeats import distinct_places, likeness, without_repeats
from tpdate_dist.synthesis.texture import arrange, wanted_pattern
from tpdate_dist.synthesis.turns import copies

# Gives the states (rows, D) of some measured cells at a moment, in the frame of the results.
Carry = Callable[[Run, Moment, Cells], Floats]


def draw(
    run: Run,
    moment: Moment,
    source: str = "both",
    *,
    texture: bool = True,
    carry: Carry = motion.carried_states,
    paths: Paths | None = along_flow,
) -> list[tuple[Cells, Floats]]:
    """Choose the measured cells that make up the tissue at a moment, and give their states there.

    Parameters
    ----------
    run
        The fitted model.
    moment
        A time within the fitted range.
    source
        The neighbouring slice to draw on: "earlier", "later" or "both".
    texture
        Whether to keep borders sharp and to restore the fine pattern (steps 3 and 5).
    carry
        How cells move that are not blended: those of one slice, or under the paper's preset.
    paths
        How blended cells move. A baseline gives its own `carry` and `paths`.

    Returns
    -------
    Groups of cells, each from one slice and in rising order, with their states (rows, D) in scaled
    units and in the frame of the results.
    """
    chosen = select(run, moment, source)
    if not chosen[0].blended:
        return [(cells, carry(run, moment, cells)) for cells in chosen]

    # 1. All cells of both slices move with their tissue.
    pool, u = run.kept_in_memory(pool_of, moment.pair, paths), moment.fraction
    states = motion.placed(run, moment, pool.states(u))
    x, positions = pool.features(states), pool.positions(states)

    # 2. Each is expected in proportion to the nearness of its slice. It may appear only once,
    # unless it has grown or its sample is small.
    members, expected, groups = _expected(run, moment, chosen)
    allowed = np.maximum(np.ceil(expected - 1e-9), 1).astype(int)

    # 3. Where the slices hold different domains, each place leans to one of them.
    expected = _with_borders(pool, u, expected, groups) if texture else expected

    # 4. The cells are drawn in their turns: `rows` of the pool, at `places`. Spots go to the nodes
    # of a lattice. Other cells stay, but a further copy takes the nearest place that is left empty.
    if nodes := spots.places(run, moment, [positions[~pool.later], positions[pool.later]]):
        places, pitch = nodes
        wanted = expected * len(places) / expected.sum()
        rows = fill(places / pitch, positions / pitch, wanted, pool.thresholds)
    else:
        rows = np.repeat(pool.order, copies(expected, pool.thresholds, groups)[pool.order])
        places = distinct_places(rows, positions)
    rows = without_repeats(rows, allowed, likeness(x, positions), groups)

    # 5. Neighbours swap places until they are as alike as in the measured slices.
    if texture:
        measured = list(zip((x[~pool.later], x[pool.later]), pool.links, strict=True))
        rows = rows[arrange(x[rows], places, wanted_pattern(measured, u, x[rows]))]

    order = np.argsort(rows, kind="stable")
    rows, states = rows[order], states[rows[order]]
    states[:, pool.plane] = places[order]
    parts, scale = [], expected.sum() / len(rows)
    for part, cells in enumerate(chosen):
        if (own := members[rows] == part).any():
            found = rows[own] - _first_row(run, moment, cells)
            mass = np.full(len(found), cells.mass[0] * scale)
            parts.append((replace(cells, rows=found, mass=mass), states[own]))
    return parts


def velocities(run: Run, moment: Moment, cells: Cells) -> Floats:
    """The rates of change of blended `cells`, with the tissue's overall motion."""
    pool = run.kept_in_memory(pool_of, moment.pair, along_flow)
    rows = cells.rows + _first_row(run, moment, cells)
    rates = pool.rates(moment.fraction)[rows] / moment.span
    if run.settings.axis == "depth":
        # The features change only from one batch to another, which is no change in the cell.
        rates[:, pool.modalities["features"]] = 0
    states = pool.states(moment.fraction)[rows]
    return run.frame.velocity_to_user(states, rates, moment.time).astype(np.float32)


def _first_row(run: Run, moment: Moment, cells: Cells) -> int:
    """Where the slice of these `cells` begins in the pool."""
    return 0 if cells.index == moment.pair else run.slices.fitted[moment.pair].cells


def _expected(run: Run, moment: Moment, chosen: list[Cells]) -> tuple[Ints, Floats, Ints]:
    """For each cell of the pool: its part of `chosen`, its expected copies, and its group.

    A group is one sample of one part, and gives as many cells as `select` takes from it. Cells that
    are in no part have the part −1 and the group 0.
    """
    total = sum(piece.cells for piece in run.slices.fitted[moment.pair : moment.pair + 2])
    (members, groups), expected = np.full((2, total), -1), np.zeros(total)
    for part, cells in enumerate(chosen):
        rows, mass = part_of(run, moment, cells.index, cells.alone)
        codes = sample_codes(run.slices.fitted[cells.index])
        own, counts = codes[rows], np.bincount(codes[cells.rows], minlength=codes.max() + 1)
        rows = rows + _first_row(run, moment, cells)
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
