"""The warning for a flow that folds or flattens its tissue."""

from itertools import pairwise

import numpy as np

from tpdate_dist.alignment.planes import depth_axis, in_plane
from tpdate_dist.flow.integrate import integrate
from tpdate_dist.interface.errors import Option
from tpdate_dist.metrics import folds
from tpdate_dist.numerics.groups import draw
from tpdate_dist.runs.run import Run

# Every such warning has these words, by which a sweep knows the settings that it must not pick.
COLLAPSE = "so the slices between them have collapsed"
_CELLS, _STEPS = 1000, 2  # This many cells are followed, with this many steps between two looks.


def fold_warning(run: Run, pair: int) -> str | None:
    """What to say of the flow from fitted slice `pair` to the next, if it folds or flattens."""
    spatial, (earlier, later) = run.slices.modalities["spatial"], run.slices.fitted[pair : pair + 2]
    first, last = (run.states(k)[own] for k, own in enumerate(run.shared(pair), pair))
    if min(len(first), len(last)) < folds.FEWEST_CELLS:
        return None
    depth = depth_axis(own[:, spatial] for own in (first, last))
    states = [first[draw(len(first), _CELLS, 0)]]
    times = earlier.time + (later.time - earlier.time) * np.array([0, *folds.FRACTIONS])
    for ends in pairwise(times):
        flow = run.field
        states.append(integrate(flow.velocity, states[-1], *ends, knots=flow.knots, steps=_STEPS))
    start, *stages, end = (in_plane(own[:, spatial], depth) for own in (*states, last))
    width = folds.kept_width(start, stages[1], end)
    share = folds.folded_share(start, np.stack(stages), end)
    if width < folds.LEAST_WIDTH:
        fault = f"folds the tissue flat, to {width:.0%} of its width"
    elif share > folds.MOST_FOLDED:
        fault = f"folds {share:.0%} of the tissue over"
    else:
        return None
    return (
        f"The flow from {earlier.label} to {later.label} {fault}, {COLLAPSE}. If a slice is "
        f"turned or lies the other side up, use {Option('align', 'mirror')}. Otherwise lower "
        f"{Option('lam')} or raise {Option('eta')}: the distances within a slice cannot tell it "
        "from its mirror image."
    )
