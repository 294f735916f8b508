"""Which cells a score compares, and where: under partial overlap, with samples, or with a z."""

import numpy as np

from tpdate_dist.alignment.overlap import shared_cells
from tpdate_dist.alignment.planes import depth_axis
from tpdate_dist.data.slices import Slice
from tpdate_dist.evaluation.candidates import Candidate
from tpdate_dist.interface.errors import warn
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.numerics.groups import draw
from tpdate_dist.prediction.moment import locate
from tpdate_dist.runs.run import Run
from tpdate_dist.runs.samples import sample_codes

# On fewer cells than these, a score says nothing.
FEWEST_CELLS = 20


def in_common_tissue(
    run: Run, held_out: Slice, truth: Floats, guesses: dict[str, Candidate]
) -> tuple[Ints, dict[str, Candidate]]:
    """The held-out rows, and the guesses, in the tissue that it and both neighbours cover.

    Otherwise the scores would rate how the sections were cropped. A guessed cell counts by where
    it was measured, so no method gains by carrying cells out of sight.
    """
    every = np.arange(held_out.cells)
    if run.settings.overlap == "full":
        return every, guesses
    moment, spatial = locate(run.slices, held_out.time), run.slices.modalities["spatial"]
    true = run.frame.from_user(truth, moment.time)[:, spatial]
    ends = (moment.pair, moment.pair + 1) if moment.measured is None else (moment.measured,)
    covered, counted = np.ones(len(true), bool), {}
    for index in ends:
        positions = run.states(index)[:, spatial]
        covered &= shared_cells(true, positions)
        counted[index] = shared_cells(positions, true)
        if moment.measured is None:
            counted[index] &= run.shared(moment.pair)[index - moment.pair]
    if min(mask.sum() for mask in (covered, *counted.values())) < FEWEST_CELLS:
        warn(
            f"Slice {held_out.label} has almost none of the tissue that its neighbours share, so "
            "it is scored whole, and its scores mostly show how the sections were cropped."
        )
        return every, guesses

    def cropped(guess: Candidate) -> Candidate:
        masks = [counted[cells.index][cells.rows] for cells in guess.origins]
        origins = [c.take(np.flatnonzero(m)) for c, m in zip(guess.origins, masks, strict=True)]
        return Candidate(guess.states[np.concatenate(masks)], [c for c in origins if len(c.rows)])

    return every[covered], {method: cropped(guess) for method, guess in guesses.items()}


def at_true_depth(run: Run, held_out: Slice, truth: Floats, guess: Candidate) -> Candidate:
    """The guess at the truth's depth, if that is a coordinate. Or a copy would lose by it alone."""
    spatial, pair = run.slices.modalities["spatial"], locate(run.slices, held_out.time).pair
    if run.slices.n_spatial == 2:
        return guess
    ends = (truth, run.states(pair), run.states(pair + 1))
    if (axis := depth_axis(own[:, spatial] for own in ends)) is None:
        return guess
    states, z = guess.states.copy(), spatial.start + axis
    for own in np.split(states, np.cumsum([len(cells.rows) for cells in guess.origins])[:-1]):
        own[:, z] += truth[:, z].mean() - own[:, z].mean()
    return Candidate(states, guess.origins)


def equal_samples(held_out: Slice, rows: Ints) -> Ints:
    """As many of the `rows` from each sample, unless one has too few to count."""
    codes = sample_codes(held_out)[rows]
    members = [rows[codes == code] for code in np.unique(codes)]
    count = min((len(own) for own in members if len(own) >= FEWEST_CELLS), default=len(rows))
    return np.sort(np.concatenate([own[draw(len(own), count, 0)] for own in members]))
