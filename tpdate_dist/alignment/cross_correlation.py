"""Poses of a slice against one that it covers only in part, by masked cross-correlation.

For each turn and scale, Fourier transforms give the concordance ρ of the two images over their
shared area A at every shift at once. A pose scores −A log(1 − ρ²), a Gaussian log-likelihood ratio.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from tpdate_dist.alignment.images import (
    MARGIN,
    SPACINGS,
    TINY,
    Image,
    Pattern,
    concordance,
    local_means,
)
from tpdate_dist.alignment.transform import affine, homogeneous
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.numerics.groups import draw

# In radii of the smaller slice, by dimension. Half a step of the turns moves the rim this far.
BANDWIDTH = {1: 0.12, 2: 0.12, 3: 0.25}
TURNS_IN_PLANE = 36
TURNS_IN_SPACE = 400
# A slice many times larger than the other is searched more coarsely: at most this, in its radii.
FINEST = 0.04
# The search takes so many cells, and the leading channels. The refinement takes all.
MOST_CELLS = 4000
CHANNELS = 6
# Any two slices agree somewhere on less than this share of the smaller.
LEAST_SHARE = 0.15
# Poses that put the cells within this many radii of each other lead to the same optimum.
DISTINCT = 0.35
PROBES = 50


def all_turns(dim: int, sides: Iterable[bool]) -> list[Floats]:
    """Rotations, or for a true side reflections, close enough to start from any pose."""
    if dim == 3:
        turns = Rotation.random(TURNS_IN_SPACE, np.random.default_rng(0)).as_matrix()
    else:
        turns = Rotation.create_group(f"C{TURNS_IN_PLANE if dim == 2 else 1}").as_matrix()
    mirrors = [np.diag([-1.0 if side else 1.0] + [1.0] * (dim - 1)) for side in sides]
    return [turn[:dim, :dim] @ mirror for mirror in mirrors for turn in turns]


def best_shifts(
    moving: Pattern, fixed: Pattern, turns: Sequence[Floats], scale: float
) -> list[tuple[float, Floats]]:
    """For each turn, the score and the homogeneous matrix of the best shift."""
    dim = moving.positions.shape[1]
    bandwidth = max(BANDWIDTH[dim] * min(scale, 1), FINEST * max(scale, 1))
    bandwidth = max(bandwidth, SPACINGS * scale * moving.spacing, SPACINGS * fixed.spacing)
    moving, target = _thinned(moving), Image(_thinned(fixed), bandwidth, bandwidth)
    images = [Image(moving.moved(scale * turn), bandwidth, bandwidth) for turn in turns]
    longest = np.max([image.shape for image in images], axis=0)
    # The margins hold no tissue, so they may wrap around.
    shape = [fft.next_fast_len(int(n - 2 * MARGIN), real=True) for n in longest + target.shape]
    theirs, their_area = _spectra(target, shape)

    found = []
    for turn, image in zip(turns, images, strict=True):
        ours, our_area = _spectra(image, shape)
        ours = ours.conj()
        products = [
            ours[:1] * theirs[:1],
            (ours[1:2] * theirs[:1] + ours[:1] * theirs[1:2]) / 2,
            (ours[2:] * theirs[2:]).sum(axis=0, keepdims=True),
            ours[2:] * theirs[:1],
            ours[:1] * theirs[2:],
        ]
        sums = fft.irfftn(np.concatenate(products), shape).reshape(-1, int(np.prod(shape)))
        shifts = np.flatnonzero(
            sums[0] >= min(LEAST_SHARE * min(our_area, their_area), sums[0].max())
        )
        area, moments = sums[0, shifts], sums[1:, shifts] / sums[0, shifts]
        x, y = np.split(moments[2:], 2)
        rho = concordance(
            moments[1] - (x * y).sum(axis=0),
            moments[0] - (x * x + y * y).sum(axis=0) / 2,
            np.square(x + y).sum(axis=0) / 4,
            np.square(x - y).sum(axis=0),
        )
        scores = (TINY - np.log1p(-rho * rho)) * area / np.sqrt(our_area * their_area)
        step = np.array(np.unravel_index(shifts[scores.argmax()], shape))
        step = np.where(step < np.array(target.shape) - MARGIN, step, step - shape)
        shift = target.origin - image.origin + bandwidth * step
        found.append((float(scores.max()), homogeneous(scale * turn, shift)))
    return found


def distinct(poses: Iterable[Floats], positions: Floats, most: int) -> list[int]:
    """The indices of the first `most` poses that are not close to an earlier one."""
    probes = positions[draw(len(positions), PROBES, 0)]
    kept: dict[int, Floats] = {}
    for index, pose in enumerate(poses):
        placed = affine(pose, probes)
        least = DISTINCT**2 * min(np.square(pose[:-1, 0]).sum(), 1)
        if all(np.square(placed - other).sum(axis=1).mean() > least for other in kept.values()):
            kept[index] = placed
            if len(kept) == most:
                break
    return list(kept)


def _thinned(pattern: Pattern) -> Pattern:
    leading = replace(pattern, channels=pattern.channels[:, :CHANNELS])
    return leading.rows(draw(len(pattern.positions), MOST_CELLS, 0))


def _spectra(image: Image, shape: Sequence[int]) -> tuple[np.ndarray, float]:
    """The transforms of w, w ‖x‖² and w x, for the tissue's mask w and the channels x; and Σ w."""
    mask, means = np.minimum(image.values[:, 0], 1) ** 2, local_means(image.values).T
    layers = mask * np.vstack([np.ones_like(mask), np.square(means).sum(axis=0), means])
    return fft.rfftn(layers.reshape(-1, *image.shape).astype(np.float32), shape), float(mask.sum())
