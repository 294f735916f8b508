"""Which cells of a slice lie where another has tissue, and the separate pieces of a slice."""

import numpy as np
from scipy.ndimage import label
from scipy.spatial import KDTree

from tpdate_dist.alignment.images import SPACINGS, Image, Pattern, spacing
from tpdate_dist.alignment.planes import depth_axis, in_plane
from tpdate_dist.numerics.arrays import Bools, Floats, Ints

# A gap holds this many cells of one slice and none of the other. If both slices cover the place,
# that happens by chance once in 2¹⁴ times.
CELLS_IN_GAP = 14
# A gap's least radius, as a share of the slice's. Smaller holes are vessels and the like.
SMALLEST_GAP = 0.04
# A slice falls into pieces where its smoothed density is below this share of the usual.
PIECE_DENSITY = 0.2
# A piece with less than this share of the cells is a crumb.
SMALLEST_PIECE = 0.1


def shared_cells(own: Floats, other: Floats) -> Bools:
    """Whether each of the positions `own` (n, d) lies in the tissue of `other` (m, d).

    A gap is a ball with many cells of this slice and none of the other, allowing for their
    densities. The cells in any gap are not shared, which finds its edge to about one spacing.
    """
    shared = np.ones(len(own), bool)
    if len(own) <= CELLS_IN_GAP:
        return shared
    axis = depth_axis([own, other])
    own, other = in_plane(own, axis), in_plane(other, axis)
    clear = KDTree(other).query(own)[0]
    usual, sparser = spacing(own), spacing(other)
    least = KDTree(own).query(own, k=[CELLS_IN_GAP + 1])[0][:, 0]
    least *= max(1, sparser / usual) if usual > 0 else 1
    radius = np.median(np.linalg.norm(own - np.median(own, axis=0), axis=1))
    centres = np.flatnonzero(clear > np.maximum(least, SMALLEST_GAP * radius))
    if len(centres):
        # Each cell is tried against the 8 gaps whose centres are nearest to it.
        ranks = np.arange(min(8, len(centres))) + 1
        distances, nearest = KDTree(own[centres]).query(own, k=ranks)
        shared = ~np.any(distances < (1 - 1e-6) * clear[centres][nearest], axis=1)
    return shared


def separate_pieces(positions: Floats) -> list[Ints]:
    """The rows of each large connected piece of a slice, from positions (n, d) of radius 1."""
    pattern = Pattern(positions[:, :0], positions, spacing(positions))
    bandwidth = max(SMALLEST_GAP * positions.shape[1] / 2, SPACINGS * pattern.spacing)
    image = Image(pattern, bandwidth, bandwidth)
    regions = label(image.values[:, 0].reshape(image.shape) > PIECE_DENSITY)[0]
    members = regions[tuple(np.rint((positions - image.origin) / bandwidth).astype(int).T)]
    large = np.flatnonzero(np.bincount(members) >= SMALLEST_PIECE * len(members))
    return [np.flatnonzero(members == region) for region in large if region > 0]
