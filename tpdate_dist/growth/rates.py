"""Each cell's growth between two slices, from its descendants or from the slices' densities."""

import numpy as np
from scipy.special import softmax

from tpdate_dist.growth.division import count_descendants
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.numerics.entropic import sinkhorn
from tpdate_dist.numerics.groups import draw, group_means, k_means, squared_distances

MOST_CELLS = 30_000
MOST_GROUPS = 400
CELLS_IN_GROUP = 20
# ρ and ε of the transport, the squared width of the kernel that takes the groups' rates to cells,
# and the ridge on covariances. All are shares of the variance between groups, and so have no unit.
# Growth by a factor r is preferred to moving mass at a cost above ρ log r.
RHO = 0.2
EPSILON = 0.04
SMOOTHING = 0.1
RIDGE = 0.02
MOTION_ROUNDS = 10
# Further principal axes hold less variance than RIDGE, and would hardly be stretched.
MOTION_AXES = 50
# Every cell keeps some mass, and so a row in the plan.
LOWEST_RATE = 1e-3
# With few cells, the rates depend on how they fall into groups. So the grouping and the measuring
# of noise are each repeated, until they have seen about this many cells.
REPEATED_CELLS = 10_000
MOST_REPEATS = 5
# The rates keep the share 1 − (noise / variance) ** NOISE_POWER of their distance from 1. A power
# of 1 is the James-Stein estimator. Ours shrinks less, because ρ draws the rates towards 1 already.
NOISE_POWER = 3
CHUNK = 8192


def estimate_growth(
    source: Floats,
    target: Floats,
    column_weights: Floats,
    positions: slice,
    *,
    mass: Floats | None = None,
    prior: Floats | None = None,
    seed: int = 0,
) -> Floats:
    """The relative growth of each of the `source` states, shape (n,), positive and of mean 1.

    Where the slices hold the same cells and their daughters, it counts each cell's descendants.
    Where they are separate samples, it compares their densities.

    Parameters
    ----------
    source, target : (n, d) and (m, d)
        The states of the earlier and the later slice, in one frame.
    column_weights : (d,)
        The weights of the features against each other.
    positions : slice
        The columns of the position. They always weigh as much as all features, so that a plan
        which trusts position more still sees which types grow.
    mass : (n,), optional
        The earlier cells' masses, by which that mean is weighted. The later cells' are equal.
    prior : (n,), optional
        Each cell's expected growth, up to a factor. The slices correct it.
    """
    weights = np.array(column_weights, dtype=np.float64)
    if weights.shape != source.shape[1:] or not np.all(weights >= 0):
        raise ValueError("Growth needs one weight of 0 or more for each column of the states.")
    variances = source.var(axis=0, dtype=float) + target.var(axis=0, dtype=float)
    features = np.delete(np.arange(len(weights)), positions)
    in_features = weights[features] @ variances[features]
    weights[positions] = (in_features or 1) / (variances[positions].sum() or 1)
    scale = np.sqrt(weights).astype(np.float32)
    source, target = source * scale, target * scale

    mass = np.ones(len(source)) if mass is None else mass / mass.mean()
    prior = np.ones(len(source)) if prior is None else prior / (prior.mean() or 1)
    expected = mass * np.maximum(prior, LOWEST_RATE)
    grown = count_descendants(source, target, positions, expected)
    if grown is None:
        grown = expected * _beyond_noise(source, expected, target, seed)
    rates = np.maximum(grown / grown.mean() / mass, LOWEST_RATE)
    return rates / np.average(rates, weights=mass)


def _beyond_noise(source: Floats, mass: Floats, target: Floats, seed: int) -> Floats:
    """The ratio of densities, drawn towards 1 as far as sampling explains its variance.

    The earlier cells have the `mass` (n,). The variance due to sampling is that of the same ratio
    after the cells have been dealt to the two slices at random, so that none grows.
    """
    repeats = np.clip(REPEATED_CELLS // (len(source) + len(target)), 1, MOST_REPEATS)

    def ratio(earlier: Floats, later: Floats) -> Floats:
        own = mass[draw(len(mass), len(earlier), seed)]
        ratios = [_density_ratio(earlier, own, later, seed + k) for k in range(repeats)]
        return np.mean(ratios, axis=0)

    rates = ratio(source, target)
    source, target = (cells[draw(len(cells), MOST_CELLS, seed)] for cells in (source, target))
    pooled = np.vstack([source - source.mean(axis=0), target - target.mean(axis=0)])
    rng = np.random.default_rng(seed)
    noise = [ratio(*np.split(rng.permutation(pooled), [len(source)])).var() for _ in range(repeats)]
    signal = 1 - min(np.mean(noise) / (rates.var() or 1), 1) ** NOISE_POWER
    return 1 + signal * (rates - 1)


def _density_ratio(source_states: Floats, mass: Floats, target_states: Floats, seed: int) -> Floats:
    """Growth of mean 1, from unbalanced transport between groups of similar cells.

    For groups with masses a and b, at squared distances C, it solves

        min ⟨C, γ⟩ + ε KL(γ | a ⊗ b) + ρ KL(γ1 | a)   subject to γᵀ1 = b.

    As in Waddington-OT, a first estimate of growth sets the masses a, and the rows are relaxed.
    A group's growth is γ1 / a, and a cell takes that of the groups near it. The slice's overall
    shift and stretch are taken out first, because relaxed transport would read them as death on
    one side and growth on the other.
    """
    count = min(len(source_states), len(target_states)) // CELLS_IN_GROUP
    count = int(np.clip(count, 1, MOST_GROUPS))
    source, a, origin = _groups(source_states, mass, count, seed)
    target, b, _ = _groups(target_states, np.ones(len(target_states)), count, seed)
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
        cells = (source_states[first : first + CHUNK] - origin) / unit
        nearness = softmax(np.log(a) - squared_distances(cells, source) / SMOOTHING, axis=1)
        rates[first : first + CHUNK] = nearness @ (grown / a)
    return rates / np.average(rates, weights=mass)


def _groups(states: Floats, mass: Floats, count: int, seed: int) -> tuple[Floats, Floats, Floats]:
    """The groups' centres about the slice's mean, their masses, and that mean."""
    rows = draw(len(states), MOST_CELLS, seed)
    cells, mass = states[rows].astype(float), mass[rows] / mass[rows].sum()
    origin = mass @ cells
    cells -= origin
    members = k_means(cells, count, seed)
    return group_means(cells, members), np.bincount(members, mass).astype(float), origin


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
