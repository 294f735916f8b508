"""Cells carried by the flow, and moved from the common frame to the one that results are in."""

import numpy as np

from tpdate_dist.arrays import Floats
from tpdate_dist.flow.integrate import carry
from tpdate_dist.pipeline.align import read_transforms
from tpdate_dist.pipeline.moment import Moment
from tpdate_dist.pipeline.run import Run
from tpdate_dist.pipeline.selection import Cells
from tpdate_dist.tissue.arc import put_back
from tpdate_dist.tissue.rigid import Rigid

_NUDGE = 1e-5


def measured_states(run: Run, index: int) -> Floats:
    """Fitted slice `index` in the frame of the results: as given, unless frames mean nothing."""
    return run.states(index) if run.settings.own_frames else run.slices.fitted[index].states()


def carried_states(run: Run, moment: Moment, cells: Cells) -> Floats:
    """The states of `cells` at the moment, (rows, D), in scaled units."""
    if cells.index == moment.measured:
        return measured_states(run, cells.index)[cells.rows]
    start = run.slices.fitted[cells.index].time
    states = carry(run.field.velocity, run.states(cells.index)[cells.rows], start, moment.time)
    spatial = run.slices.modalities["spatial"]
    states[:, spatial] = _placement(run, moment.pair, moment.fraction).apply(states[:, spatial])
    return states


def velocities(run: Run, moment: Moment, states: Floats) -> Floats:
    """d(state)/d(time) at `states` of the moment: the flow's, plus the tissue's overall motion."""
    spatial = run.slices.modalities["spatial"]
    before, now, after = (
        _placement(run, moment.pair, moment.fraction + step) for step in (-_NUDGE, 0, _NUDGE)
    )
    common = np.array(states)
    common[:, spatial] = positions = now.inverse().apply(states[:, spatial])
    velocity = np.array(run.field.velocity(common, moment.time))
    overall = (after.apply(positions) - before.apply(positions)) / (2 * _NUDGE * moment.span)
    velocity[:, spatial] = velocity[:, spatial] @ now.matrix.T + overall
    return velocity


def _placement(run: Run, pair: int, fraction: float) -> Rigid:
    if run.settings.alignment != "keep":
        return Rigid.identity(run.slices.n_spatial)
    earlier, later = read_transforms(run.aligned)[pair : pair + 2]
    return put_back(earlier, later, fraction, np.array(run.aligned.summary["centres"][pair]))
