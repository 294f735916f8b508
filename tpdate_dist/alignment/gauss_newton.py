"""Refine a transform until two slices' images agree, from coarse to fine (Lucas–Kanade).

Each step minimises Σ_pixels Σ_c w λ_c (F_c(T p) − M_c(p))², for fixed and moving images F and M,
linearised with the mean of their gradients. w is the weight of pixel p in the overlap, and λ_c the
precision of channel c.

The outline is one more channel. It counts only where both images have an edge of like direction, so
that a cut through one slice pulls on nothing.
"""

import numpy as np
from scipy.linalg import expm

from tpdate_dist.alignment.images import SPACINGS, TINY, Agreement, Image, Pattern, occupancy
from tpdate_dist.alignment.transform import Transform, affine
from tpdate_dist.numerics.arrays import Floats

# The finest bandwidth, by dimension, in radii of the smaller slice: 2% of a square's width.
FINEST = {2: 0.05, 3: 0.15}
# A level ends after MOST_STEPS, or once a step moves the tissue less than SETTLED bandwidths.
MOST_STEPS = 12
SETTLED = 0.02
# Images that agree perfectly are still taken to have some noise, so that no weight is infinite.
# These are the outline's standard deviation, and the share of each other channel's variance.
OUTLINE_NOISE = 0.03
LEAST_NOISE = 0.01
# Noise in the gradients overstates the curvature. The correction leaves at least this share of it.
LEAST_CURVATURE = 0.3


class Level:
    """Images of both slices at `coarseness` times the finest bandwidth, for poses near `scale`."""

    def __init__(self, moving: Pattern, fixed: Pattern, scale: float, coarseness: float) -> None:
        self.dim = moving.positions.shape[1]
        finest = FINEST[self.dim] * max(min(scale, 1), max(scale, 1) / 3)
        bandwidth = max(coarseness * finest, SPACINGS * max(scale * moving.spacing, fixed.spacing))
        self.bandwidth = bandwidth / scale
        self.moving = Image(moving, self.bandwidth, self.bandwidth)
        self.fixed = Image(fixed, bandwidth, bandwidth / (1.5 if self.dim < 3 else 1))
        # Smoothing correlates the noise, so this many pixels count as one independent sample.
        self.pixels_in_sample = (4 * np.pi) ** (self.dim / 2)
        self._areas = [
            np.minimum(image.values[:, 0], 1).sum() * image.pitch**self.dim
            for image in (self.moving, self.fixed)
        ]

    def agreement(self, transform: Transform) -> Agreement:
        return Agreement(self.moving.values, self.fixed.at(transform.apply(self.moving.pixels)))

    def shares(self, transform: Transform) -> Floats:
        """The shared part of the moving slice's area, and of the fixed slice's."""
        area = self.agreement(transform).area * self.moving.pitch**self.dim
        return area * np.array([1, transform.scale**self.dim]) / self._areas

    def score(self, transform: Transform) -> float:
        """The mutual information at a place in the overlap, times its share of the slices."""
        return float(np.sqrt(self.shares(transform).prod()) * self.agreement(transform).information)

    def linearise(self, placed: Floats, outline: float = 1) -> tuple[Floats, Floats]:
        """The misfit's curvature (pixels, d, d) and slope (pixels, d) in each pixel's shift."""
        ours, theirs = self.moving.values, self.fixed.at(placed)
        match = Agreement(ours, theirs)
        first = np.column_stack([match.first, occupancy(ours)])
        second = np.column_stack([match.second - match.offset, occupancy(theirs)])
        one, other = self._gradient(first), self._gradient(second)
        along = np.einsum("pcd,pcd->pc", one, other)
        gradient = (one + other) / 2
        steepness = np.einsum("pcd,pcd->pc", gradient, gradient) + TINY

        rho = np.append(match.concordance, 1.0)
        weights = np.repeat(match.weights[:, None], len(rho), axis=1)
        weights[:, -1] = outline * np.maximum(along[:, -1] / steepness[:, -1], 0) ** 2
        weights[:, -1] *= np.maximum(first[:, -1], second[:, -1]) > OUTLINE_NOISE
        residual = second - first
        noise = (weights * residual**2).sum(axis=0) / (weights.sum(axis=0) + TINY)
        noise += np.append(LEAST_NOISE * match.variance, OUTLINE_NOISE**2)
        weights *= 2 * rho / (1 + rho) / noise / self.pixels_in_sample
        # The two gradients have independent noise, so their product holds the real steepness alone.
        real = (weights * along).sum(axis=0) / ((weights * steepness).sum(axis=0) + TINY)
        weighted = gradient * weights[:, :, None]
        curvature = (weighted * np.maximum(real, LEAST_CURVATURE)[:, None]).mT @ gradient
        return curvature, np.einsum("pcd,pc->pd", weighted, residual)

    def _gradient(self, channels: Floats) -> Floats:
        image = channels.reshape(*self.moving.shape, -1)
        slopes = [np.gradient(image, self.moving.pitch, axis=axis) for axis in range(self.dim)]
        return np.stack(slopes, axis=-1).reshape(*channels.shape, self.dim)


def fit_similarity(
    level: Level, start: Transform, *, scaling: bool, outline: float = 1
) -> Transform:
    """The nearest optimum over rigid motions, with a change of scale if `scaling`.

    `outline` multiplies the outline's weight.
    """
    generators, pixels = similarity_generators(level.dim, scaling), level.moving.pixels
    motions = np.stack([affine(generator, pixels) for generator in generators], axis=-1)
    matrix = start.matrix
    for _ in range(MOST_STEPS):
        curvature, slope = level.linearise(affine(matrix, pixels), outline)
        flat = motions.reshape(-1, len(generators))
        hessian = flat.T @ (curvature @ motions).reshape(flat.shape)
        # The damping holds the pose still along a direction that the images leave open.
        step = -np.linalg.solve(
            hessian + np.eye(len(hessian)) / level.bandwidth**2, slope.ravel() @ flat
        )
        size = np.linalg.norm(step) / level.bandwidth
        matrix = matrix @ expm(np.tensordot(step / max(size, 1), generators, 1))
        if size < SETTLED:
            break
    return Transform(matrix)


def similarity_generators(dim: int, scaling: bool) -> Floats:
    """The homogeneous matrices whose exponentials are shifts, rotations and perhaps a scaling."""
    unit = np.eye(dim + 1)
    shifts = [np.outer(unit[i], unit[-1]) for i in range(dim)]
    spins = [
        np.outer(unit[i], unit[j]) - np.outer(unit[j], unit[i])
        for i in range(dim)
        for j in range(i)
    ]
    return np.array(shifts + spins + [np.diag(1 - unit[-1])] * scaling)
