"""Each cell's growth between two slices, from unbalanced transport between groups of cells."""

import numpy as np
from scipy.special import softmax

from tpdate_dist.arrays import Floats
from tpdate_dist.tissue.entropic import sinkhorn
from tpdate_dist.tissue.groups import draw, group_means, k_means, squared_distances

MOST_CELLS = 30_000
MOST_GROUPS = 400
CELLS_IN_GROUP = 20
# These four are shares of the total variance between groups, so they are free of units.
# Growth by a factor r is preferred to moving mass at a cost above RHO · log r.
RHO = 0.2
EPSILON = 0.04
SMOOTHING = 0.1
RIDGE = 0.02
MOTION_ROUNDS = 10
# Further principal axes hold less variance than RIDGE, and would hardly be stretched.
MOTION_AXES = 50
# Every cell keeps some mass, and so a row in the plan.
LOWEST_RATE = 1e-3
CHUNK = 8192


def estimate_growth(
    source_states: Floats, target_states: Floats, column_weights: Floats, *, seed: int = 0
) -> Floats:
    """The relative growth of each source cell, shape (n,), positive and of mean 1.

    Between groups of similar cells, with masses a and b, it solves

        min ⟨C, γ⟩ + ε KL(γ | a ⊗ b) + ρ KL(γ1 | a)   subject to γᵀ1 = b,

    where C = Σ_d w_d (x_d − y_d)² for the `column_weights` w. A group's growth is γ1 / a, and
    a cell takes that of the groups near it. The slice's overall shift and stretch are taken out
    first, because relaxed transport would read them as death on one side and growth on the other.
    """
    weights = np.asarray(column_weights, dtype=np.float64)
    if weights.shape != source_states.shape[1:] or not np.all(weights >= 0):
        raise ValueError("Growth needs one weight of 0 or more for each column of the states.")
    count = min(len(source_states), len(target_states)) // CELLS_IN_GROUP
    count = int(np.clip(count, 1, MOST_GROUPS))
    scale = np.sqrt(weights)
    source, a, origin = _groups(source_states, scale, count, seed)
    target, b, _ = _groups(target_states, scale, count, seed)
    variance = (a @ np.square(source).sum(axis=1) + b @ np.square(target).sum(axis=1)) / 2
    if len(a) == 1 or variance == 0:
        return np.ones(len(source_states))
    unit = np.sqrt(variance)
    source, target = source / unit, target / unit

    axes = np.linalg.svd(np.vstack([source, target]), full_matrices=False)[2][:MOTION_AXES].T
    grown, start = a, None
    for _ in range(MOTION_ROUNDS):
        centred = source - grown @ source
        stretch = _stretch(centred @ axes, grown, target @ axes, b) - np.eye(axes.shape[1])
        cost = squared_distances(centred + centred @ axes @ stretch @ axes.T, target)
        match = sinkhorn(cost, a, b, EPSILON, rho=RHO, start=start)
        grown, start = match.plan.sum(axis=1), match.g

    rates = np.empty(len(source_states))
    for first in range(0, len(rates), CHUNK):
        cells = (source_states[first : first + CHUNK] * scale - origin) / unit
        nearness = softmax(np.log(a) - squared_distances(cells, source) / SMOOTHING, axis=1)
        rates[first : first + CHUNK] = nearness @ (grown / a)
    rates = np.maximum(rates, LOWEST_RATE)
    return rates / rates.mean()


def _groups(states: Floats, scale: Floats, count: int, seed: int) -> tuple[Floats, Floats, Floats]:
    """The groups' centres about the slice's mean, their masses, and that mean, after scaling."""
    cells = states[draw(len(states), MOST_CELLS, seed)] * scale
    origin = cells.mean(axis=0)
    cells -= origin
    members = k_means(cells, count, seed)
    return group_means(cells, members), np.bincount(members) / len(members), origin


def _stretch(source: Floats, a: Floats, target: Floats, b: Floats) -> Floats:
    """The optimal linear map between Gaussians with the covariances of two centred clouds.

    For covariances A and B the map is A^(−½) (A^½ B A^½)^½ A^(−½).
    """
    ridge = RIDGE * np.eye(source.shape[1])
    own, wanted = (source.T * a) @ source + ridge, (target.T * b) @ target + ridge
    root, inverse_root = _power(own, 0.5), _power(own, -0.5)
    return inverse_root @ _power(root @ wanted @ root, 0.5) @ inverse_root


def _power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T
