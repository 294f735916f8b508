"""How little two slices agree about each place."""

import numpy as np

from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.numerics.neighbours import local_mean

NEIGHBOURS = 12  # cells that make a place: two rings


def disagreement(
    features: tuple[Floats, Floats], positions: tuple[Floats, Floats], places: Floats
) -> Floats:
    """At each of the `places`, in units of the features' spread. All positions are in one frame.

    Its square is the squared distance between the two slices' local mean features, averaged over
    the places around, plus twice the variance that sampling gives that distance: a third slice is
    as hard to foretell where cells are mixed. A shift of a whole slice tells no place from another,
    and is left out.
    """
    means, noise, spread = [], np.zeros(len(places)), 0.0
    for x, s in zip(features, positions, strict=True):
        x, local = x - x.mean(axis=0), local_mean(s, places, NEIGHBOURS)
        means.append(local @ x)
        noise += (local @ np.square(x).sum(axis=1) - np.square(means[-1]).sum(axis=1)) / NEIGHBOURS
        spread += x.var(axis=0, dtype=float).sum() / 2
    apart = local_mean(places, places, 2 * NEIGHBOURS) @ np.square(means[0] - means[1]).sum(axis=1)
    return np.sqrt(np.maximum(apart + 2 * noise, 0) / (spread or 1))
