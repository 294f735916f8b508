"""A tissue's smooth change of shape is taken out before its plan is solved, as its turn is.

The shortest ways from a straight embryo to a curled one do not take tip to tip, so a plan on the
positions as they lie sends cells across layers. The network still learns from the real positions.
"""

from dataclasses import replace

from tpdate_dist.alignment.cloud import normalise
from tpdate_dist.alignment.image_pair import ImagePair
from tpdate_dist.alignment.planes import depth_axis
from tpdate_dist.alignment.transform import Transform
from tpdate_dist.data.slices import Slices
from tpdate_dist.execution.coupling.pair_job import PairJob
from tpdate_dist.interface.settings import Settings
from tpdate_dist.metrics.transport import transport
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.numerics.groups import draw
from tpdate_dist.store import storage
from tpdate_dist.store.run_folder import Stage

# In the summary of slices that were prepared since plans are solved this way. A folder without it
# goes on as it began, so that all the plans of a sweep or a comparison are of one kind.
BENDS = "bends"
# Two shapes are compared by the W₂ distance between _CELLS cells of each. By chance alone, that
# distance varies by the factor _NOISE.
_CELLS, _NOISE = 1000, 1.25


def takes_bend_out(settings: Settings, prepared: Stage) -> bool:
    """Whether the plans of this fit are solved without the bend.

    They are not if the user has asked for no alignment, or for a warp that stays in the results.
    """
    asked = settings.alignment == "none" or settings.deform == "warp"
    plain = asked or settings.overlap == "partial" or settings.preset == "paper"
    return bool(prepared.summary[BENDS]) and not plain


def without_bend(job: PairJob, slices: Slices, seed: int) -> PairJob:
    """The job with its later slice warped onto the earlier, where the evidence calls for it."""
    source, target = storage.read_array(job.source), storage.read_array(job.target)
    features, spatial = slices.modalities["features"], slices.modalities["spatial"]
    depth = depth_axis(own[:, spatial] for own in (source, target))
    plane = [spatial.start + k for k in range(slices.n_spatial) if k != depth]
    warp = _warp(*((own[:, features], own[:, plane]) for own in (target, source)), seed=seed)
    if warp is None:
        return job
    target[:, plane] = warp.apply(target[:, plane])
    storage.write_array(url := f"{job.scratch}-unbent", target)
    return replace(job, target=url)


def _warp(*ends: tuple[Floats, Floats], seed: int) -> Transform | None:
    moving, fixed = (normalise(features, positions, seed) for features, positions in ends)
    pair = ImagePair(moving, fixed, seed)
    if not pair.drawable:
        return None
    pose = pair.refined(Transform.identity(pair.dim), "warp")
    if not pose.warps:
        return None
    # The warp is kept only if it leaves the two shapes at least as alike. One that follows the
    # genes' pattern alone squeezes the tissue unevenly, and the plan would have to undo that.
    own, other = (c.positions[draw(len(c.positions), _CELLS, seed)] for c in (moving, fixed))
    before, after = (transport(cells, other).distance for cells in (own, pose.apply(own)))
    return pair.transform(pose) if after < _NOISE * before else None
