"""How little two slices agree about each place."""

import numpy as np

from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.numerics.neighbours import local_mean

NEIGHBOURS = 12  # A slice is described at a place by this many cells, which is about two rings.


def disagreement(features: tuple[Floats, Floats], positions: tuple[Floats, Floats]) -> Floats:
    """How differently two slices look at each cell's place, in units of the features' spread.

    Its square has two parts. One is the squared distance between the slices' local mean features,
    averaged over the places around. The other is twice the variance that sampling gives that
    distance, since a third slice is hard to foretell where cells are mixed. A shift of a whole
    slice's features is the same everywhere, and is left out.

    Parameters
    ----------
    features
        (m, k) and (n, k), of the earlier and the later slice.
    positions
        (m, d) and (n, d), both carried to the same time.

    Returns
    -------
    The values (m + n,), those at the earlier slice's cells first.
    """
    places = np.vstack(positions)
    around = [local_mean(own, places, NEIGHBOURS) for own in positions]
    means, noise, spread = [], np.zeros(len(places)), 0.0
    for own, local in zip(features, around, strict=True):
        x = own - own.mean(axis=0)
        means.append(local @ x)
        noise += (local @ np.square(x).sum(axis=1) - np.square(means[-1]).sum(axis=1)) / NEIGHBOURS
        spread += x.var(axis=0, dtype=float).sum() / 2
    first, second = np.split(np.square(means[0] - means[1]).sum(axis=1), [len(positions[0])])
    apart = (around[0] @ first + around[1] @ second) / 2
    return np.sqrt(np.maximum(apart + 2 * noise, 0) / (spread or 1))
