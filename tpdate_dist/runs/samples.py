"""The samples of one slice: laid on one another, and weighed equally."""

from dataclasses import dataclass

import numpy as np

from tpdate_dist.alignment.doubts import of_sample
from tpdate_dist.alignment.pair import Method
from tpdate_dist.alignment.series import align_slices
from tpdate_dist.alignment.transform import Transform
from tpdate_dist.data.slices import Slice, Slices
from tpdate_dist.numerics.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Placed:
    """A slice's `states` in the frame of its first sample, and each sample's transform to there."""

    states: Floats
    transforms: list[Transform]
    notes: list[str]


def place_samples(piece: Slice, slices: Slices, method: Method) -> Placed:
    """Lay each further sample of a slice on its first."""
    states, samples = np.array(piece.states()), piece.samples()
    transforms, notes = [Transform.identity(slices.n_spatial)], list[str]()
    if samples is None or len(samples.categories) == 1:
        return Placed(states, transforms, notes)
    features, spatial = (slices.modalities[name] for name in ("features", "spatial"))
    names = [f"Sample {name!r} of slice {piece.label}" for name in samples.categories]
    for k in range(1, len(names)):
        both, own_names = [states[samples.codes == j] for j in (0, k)], [names[0], names[k]]
        found = align_slices(
            [cells[:, features] for cells in both],
            [cells[:, spatial] for cells in both],
            method.between_samples,
            names=own_names,
        )
        transforms.append(found.transforms[1])
        notes += [f"{own_names[j]} {of_sample(doubt).text}" for j, doubt in found.doubts]
    return Placed(with_samples_placed(piece, slices, transforms), transforms, notes)


def with_samples_placed(piece: Slice, slices: Slices, transforms: list[Transform]) -> Floats:
    """A slice's states, after each of its samples has had its transform."""
    states = np.require(piece.states(), requirements="W")
    if len(transforms) > 1:
        positions, codes = states[:, slices.modalities["spatial"]], sample_codes(piece)
        for code, transform in enumerate(transforms):
            positions[codes == code] = transform.apply(positions[codes == code])
    return states


def sample_codes(piece: Slice) -> Ints:
    """Each cell's sample, numbered from 0."""
    samples = piece.samples()
    return np.zeros(piece.cells, int) if samples is None else samples.codes.astype(int)


def sample_count(piece: Slice) -> int:
    return int(sample_codes(piece).max()) + 1


def cell_weights(piece: Slice) -> Floats:
    """Of mean 1, and with the same sum in each sample."""
    sizes = np.bincount(codes := sample_codes(piece))
    return (piece.cells / len(sizes) / sizes)[codes]
