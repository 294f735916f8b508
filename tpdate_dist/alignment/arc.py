"""The tissue's overall motion between two slices, followed along its arc."""

import numpy as np
from scipy.linalg import expm

from tpdate_dist.alignment.rotations import is_reflection, rotation_vector
from tpdate_dist.alignment.transform import Transform
from tpdate_dist.numerics.arrays import Floats


def put_back(earlier: Transform, later: Transform, fraction: float, pivot: Floats) -> Transform:
    """The motion from the common frame to where the tissue lies at `fraction` of an interval.

    `earlier` and `later` are the rigid motions of the two slices into the common frame. The tissue
    moves between them at constant speed, the shorter way round: on a circle about the motion's
    fixed point, on a screw in 3D, and on a line when it does not turn. Let exp(Ω) be the whole turn
    and c the place of `pivot` (d,), the tissue's centre in the common frame. At the fraction u,

        R(u) = exp(uΩ) R(0),   c(u) = c(0) + V(u) V(1)⁻¹ (c(1) − c(0)),   V(u) = ∫₀ᵘ exp(sΩ) ds.

    Every pivot gives the same motion, up to rounding.
    """
    start, end = earlier.inverse(), later.inverse()
    turn = end.turn @ start.turn.T
    if is_reflection(turn):
        raise ValueError("No arc leads from a slice to one that is turned over against it.")
    x, y, z = rotation_vector(turn)
    dim = len(turn)
    spin = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])[:dim, :dim]

    # exp(u [[Ω, I], [0, 0]]) has exp(uΩ) and V(u) as its upper blocks.
    generator = np.block([[spin, np.eye(dim)], [np.zeros((dim, 2 * dim))]])
    part, whole = expm(fraction * generator)[:dim], expm(generator)[:dim]
    velocity = np.linalg.solve(whole[:, dim:], end.apply(pivot) - start.apply(pivot))
    centre = start.apply(pivot) + part[:, dim:] @ velocity
    matrix = part[:, :dim] @ start.turn
    return Transform.of(matrix, centre - matrix @ pivot)
