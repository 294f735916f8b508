"""Fit a smooth warp to two slices' images, as flexible as the evidence allows."""

from dataclasses import replace
from functools import reduce

import numpy as np
from scipy.linalg import block_diag, expm

from tpdate_dist.alignment.gauss_newton import (
    MOST_STEPS,
    SETTLED,
    Level,
    similarity_generators,
)
from tpdate_dist.alignment.images import TINY
from tpdate_dist.alignment.transform import Transform, Warp, affine, bumps
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.numerics.groups import squared_distances

# The number of a warp's control points along the slice's longest side, by dimension.
CONTROL_POINTS = {2: 9, 3: 4}
# The prior of the control points is a Gaussian process. Its length scale is this share of the
# longest side, and each point also moves on its own, with this share of the process's variance.
BEND_LENGTH = 0.25
ROUGHNESS = 0.02


def fit_warp(levels: list[Level], start: Transform, positions: Floats) -> tuple[Transform, float]:
    """Minimise the images' misfit plus κ cᵀ K⁻¹ c, over a similarity and a warp's coefficients c.

    K is the prior's covariance. The stiffness κ maximises the evidence, by MacKay's update, and
    starts at that of bends of a tenth of a radius. Each step is one of Gauss–Newton.

    Parameters
    ----------
    levels : list of Level
        The two slices' images, from coarse to fine.
    start : Transform
        A similarity near the answer.
    positions : array (n, d)
        The moving slice's cells, which the grid of control points must cover.

    Returns
    -------
    The pose, and the log of the Bayes factor of a warp against none.
    """
    dim = positions.shape[1]
    generators = similarity_generators(dim, scaling=True)
    free = len(generators)
    warp, precision = _no_warp(positions)
    grid, unit = warp.coefficients.shape[:-1], warp.frame[0, 0]
    matrix, stiffness, c = start.matrix, 0.1**-2, np.zeros(len(precision))
    for level in levels:
        pixels = level.moving.pixels
        for _ in range(MOST_STEPS):
            bent = warp.apply(pixels)
            curvature, slope = level.linearise(affine(matrix, bent))
            used = np.einsum("pdd->p", curvature) > 1e-3  # The other pixels lie off the tissue.
            curvature, slope, bent = curvature[used], slope[used], bent[used]
            halfway = affine(warp.frame, (pixels[used] + bent) / 2)
            basis = reduce(
                _outer, (bumps(z, count) for z, count in zip(halfway.T, grid, strict=True))
            )
            motions = np.stack([affine(generator, bent) for generator in generators], axis=-1)
            hessian, gradient = _normal_equations(curvature, slope, motions, basis)

            prior = block_diag(np.eye(free) / level.bandwidth**2, stiffness * precision)
            covariance = np.linalg.inv(hessian + prior)
            step = -covariance @ (gradient + prior[:, free:] @ c)
            moves = motions @ step[:free] + basis @ step[free:].reshape(dim, -1).T
            size = np.sqrt(np.square(moves).sum() / max(len(moves), 1)) / level.bandwidth
            step /= max(size, 1)
            matrix = matrix @ expm(np.tensordot(step[:free], generators, 1))
            c = c + step[free:]
            warp = replace(warp, coefficients=unit * c.reshape(dim, -1).T.reshape(*grid, dim))
            # MacKay's update: the number of coefficients that the data determine, over cᵀ K⁻¹ c.
            determined = len(c) - np.sum(covariance[free:, free:] * prior[free:, free:])
            stiffness = np.clip(determined / (c @ precision @ c + TINY), 1, 2 * stiffness)
            if size < SETTLED:
                break
    posterior = covariance[free:, free:]
    # The Bayes factor is the prior's density at c = 0 over the posterior's (Savage–Dickey).
    evidence = (
        c @ np.linalg.solve(posterior, c) + np.linalg.slogdet(posterior @ prior[free:, free:])[1]
    )
    return Transform(matrix, (warp,)).refactored(positions), float(evidence / 2)


def _normal_equations(
    curvature: Floats, slope: Floats, motions: Floats, basis: Floats
) -> tuple[Floats, Floats]:
    """JᵀHJ and Jᵀg, for each pixel's curvature H and slope g.

    J is the pixels' shift in each parameter: `motions` (pixels, d, P) for the similarity's, and
    then `basis` (pixels, control points) along each axis in turn.
    """
    axes, pulled = range(slope.shape[1]), curvature @ motions
    mixed = np.vstack([basis.T @ pulled[:, i] for i in axes])
    upper = {(i, j): (basis.T * curvature[:, i, j]) @ basis for i in axes for j in axes[i:]}
    bends = np.block([[upper[min(i, j), max(i, j)] for j in axes] for i in axes])
    hessian = np.block([[np.tensordot(motions, pulled, ((0, 1), (0, 1))), mixed.T], [mixed, bends]])
    return hessian, np.append(np.tensordot(slope, motions, 2), slope.T @ basis)


def _no_warp(positions: Floats) -> tuple[Warp, Floats]:
    """A grid that reaches one control point beyond the cells, and its prior's precision."""
    dim, extent = positions.shape[1], np.ptp(positions, axis=0)
    gaps = CONTROL_POINTS[dim] - 1
    unit = gaps / extent.max()
    grid = np.ceil(unit * extent - 1e-6).astype(int) + 3
    shift = (grid - 1) / 2 - unit * (positions.min(axis=0) + extent / 2)
    points = np.indices(tuple(grid)).reshape(dim, -1).T / (BEND_LENGTH * gaps)
    covariance = np.exp(-squared_distances(points, points) / 2) + ROUGHNESS * np.eye(len(points))
    frame = Transform.of(unit * np.eye(dim), shift).matrix
    warp = Warp(frame, np.zeros((*grid, dim)), np.linalg.inv(frame))
    return warp, np.kron(np.eye(dim), np.linalg.inv(covariance))


def _outer(left: Floats, right: Floats) -> Floats:
    return (left[:, :, None] * right[:, None]).reshape(len(left), left.shape[1] * right.shape[1])
