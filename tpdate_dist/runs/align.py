"""What the alignment has left in the run folder. `pipeline/aligning.py` writes it."""

import numpy as np

from tpdate_dist.alignment.pair import Method
from tpdate_dist.alignment.transform import Transform
from tpdate_dist.data.slices import Slices
from tpdate_dist.interface.errors import Option
from tpdate_dist.interface.settings import Settings
from tpdate_dist.numerics.arrays import Bools
from tpdate_dist.store import storage
from tpdate_dist.store.run_folder import Stage

# Neighbouring sections of one tissue seldom differ more in radius. Processing shrinks one by 10%.
LARGEST_SIZE_RATIO = 1.25


def method_of(settings: Settings) -> Method:
    return Method(settings.alignment, settings.overlap == "partial", settings.deform, settings.seed)


def states_url(aligned: Stage, index: int) -> str:
    """The zarr array of fitted slice `index` in the common frame."""
    return aligned.path("states", str(index))


def read_transforms(aligned: Stage) -> list[Transform]:
    """Each fitted slice's motion into the common frame, in scaled units, if nothing deforms."""
    return [Transform(np.array(m)) for m in aligned.summary["transforms"]]


def read_maps(aligned: Stage, slices: Slices, index: int) -> list[Transform]:
    """The whole transform of each sample of fitted slice `index`, in the user's units."""
    saved = [{"matrix": aligned.summary["transforms"][index]}]
    if storage.exists(url := aligned.path("maps", f"{index}.json")):
        saved = storage.read_json(url)
    return [in_user_units(Transform.from_json(each), slices) for each in saved]


def read_shared(aligned: Stage, pair: int) -> tuple[Bools, Bools]:
    """Under a partial overlap, which cells of each of the pair's slices lie in the other."""
    masks = storage.read_arrays(aligned.path("shared", str(pair)))
    return masks["earlier"].astype(bool), masks["later"].astype(bool)


def read_notes(aligned: Stage, settings: Settings, slices: Slices) -> list[str]:
    """The alignment's doubts. A change of size is one only between sections of a still tissue."""
    notes = list(aligned.summary["notes"])
    if settings.axis == "depth" and (settings.overlap, settings.deform) == ("full", "none"):
        notes += [
            f"Slice {later.label} is {link['size']:.2f} times as wide as its neighbour. If their "
            f"units or their shrinkage differ, use {Option('align', 'rigid')} with "
            f"{Option('deform', 'scale')}. If one is cropped, use {Option('overlap', 'partial')}."
            for later, link in zip(slices.fitted[1:], aligned.summary["links"], strict=False)
            if abs(np.log(link["size"])) > np.log(LARGEST_SIZE_RATIO)
        ]
    return notes


def flips_by_time(settings: Settings, slices: Slices) -> dict[float, bool]:
    return {slices.read_time(name): flip for name, flip in (settings.flip or {}).items()}


def in_user_units(transform: Transform, slices: Slices) -> Transform:
    """x ↦ unscale(transform(scale(x)))."""
    shift, factor = np.asarray(slices.scale.shift), slices.scale.factor
    scale = Transform.of(factor * np.eye(len(shift)), -factor * shift)
    linear, offset = transform.matrix[:-1, :-1], transform.matrix[:-1, -1]
    matrix = Transform.of(linear, shift - linear @ shift + offset / factor).matrix
    return Transform(matrix, scale.then(transform).warps)
