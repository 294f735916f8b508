"""The model's guess at a held-out slice, and the trivial guesses that it has to beat."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from tpdate_dist.alignment.series import align_slices
from tpdate_dist.coupling.sampling import partners
from tpdate_dist.data.slices import Slice
from tpdate_dist.evaluation.names import ABLATION, WITHOUT_MODEL
from tpdate_dist.interface.errors import warn
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.prediction.moment import Moment
from tpdate_dist.prediction.motion import placed, restrained
from tpdate_dist.prediction.pool import STAGES
from tpdate_dist.prediction.selection import Cells, select
from tpdate_dist.prediction.tissue import draw
from tpdate_dist.runs.align import flips_by_time, method_of
from tpdate_dist.runs.run import Run
from tpdate_dist.runs.samples import place_samples


@dataclass(frozen=True, eq=False)
class Candidate:
    """`states` (rows, D), in scaled units, and the measured cells that they come from."""

    states: Floats
    origins: list[Cells]


def candidate(run: Run, moment: Moment, method: str, *, paired: bool = False) -> Candidate:
    """The guess of a baseline, or of the model for any other `method`.

    All have the model's alignment, and make a tissue of their cells as it does.
    Paired data is carried from the earlier slice, so that each true cell is met exactly once.
    """
    source = "earlier" if paired and not run.settings.growth else "both"
    if method in WITHOUT_MODEL:
        source = method.removeprefix("copy-").replace("pooled", "both")
        drawn = draw(_without_growth(run), moment, source, carry=_unmoved, paths=None)
    elif method == ABLATION:
        drawn = draw(run, moment, source, carry=_along_plan, paths=_straight_paths)
    else:
        drawn = draw(run, moment, source)
    origins, states = zip(*drawn, strict=True)
    return Candidate(np.concatenate(states), list(origins))


def true_states(run: Run, moment: Moment, held_out: Slice) -> Floats:
    """The held-out slice in the frame of the results.

    If it has a frame of its own, it is aligned to its measured neighbours, favouring no method.
    A held-out sample is aligned to the samples that remain at its time.
    """
    method, name = method_of(run.settings), f"Slice {held_out.label}"
    own = place_samples(held_out, run.slices, method)
    states = own.states
    for note in own.notes:
        warn(note)
    if moment.measured is not None:
        method, name = method.between_samples, f"The held-out part of slice {held_out.label}"
    if not method.own_frames:
        return states
    features, spatial = (run.slices.modalities[name] for name in ("features", "spatial"))
    mixed = [_unmoved(run, moment, cells) for cells in select(_without_growth(run), moment)]
    both = [np.concatenate(mixed), states]
    flip = flips_by_time(run.settings, run.slices).get(held_out.time)
    found = align_slices(
        [cells[:, features] for cells in both],
        [cells[:, spatial] for cells in both],
        method,
        flips={} if flip is None or moment.measured is not None else {1: flip},
        names=[name, name],
    )
    for _, doubt in found.doubts:
        warn(f"{name} {doubt.text}")
    states[:, spatial] = found.transforms[1].apply(states[:, spatial])
    return states


def _without_growth(run: Run) -> Run:
    """The run as a baseline without a plan sees it, since growth is estimated with the plan."""
    if not run.settings.growth:
        return run
    return replace(run, settings=replace(run.settings, growth=False, total_mass=None))


def _unmoved(run: Run, moment: Moment, cells: Cells) -> Floats:
    return placed(run, moment, run.states(cells.index)[cells.rows])


def _along_plan(run: Run, moment: Moment, cells: Cells) -> Floats:
    """Each cell on the straight line to its partner."""
    forwards = cells.index == moment.pair
    share = moment.fraction if forwards else 1 - moment.fraction
    start = run.states(cells.index)[cells.rows]
    end = _partners(run, cells.index, moment.pair + forwards)[cells.rows]
    moved = placed(run, moment, start + share * (end - start))
    return restrained(run, cells, moved)


def _straight_paths(run: Run, index: int, other: int) -> Floats:
    start = run.states(index)
    return start + STAGES[:, None, None].astype(np.float32) * (_partners(run, index, other) - start)


def _partners(run: Run, index: int, other: int) -> Floats:
    """For each cell of slice `index`, the state of a partner drawn from the plan, or its own."""
    plan = run.plan(index) if index < other else csr_array(run.plan(other).T)
    quantiles = np.random.default_rng([run.settings.seed, index, other]).random(plan.shape[0])
    rows, ends = np.flatnonzero(np.diff(plan.indptr)), run.states(index)
    ends[rows] = run.states(other)[partners(plan.astype(float), rows, quantiles[rows])]
    return ends
