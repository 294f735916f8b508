"""Each cell's number of descendants, where two slices hold the same cells and their daughters.

There a cell leaves one descendant or two, and its neighbour another number. No smooth rate can say
that, and a plan passes one cell's wrong mass on to the next, along a chain of wrong partners.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.numerics.entropic import scalings

# Count the later cells that are nearest to each earlier one. In independent samples the counts are
# a mixture of Poissons, whose variance is at least their mean. Below this ratio of variance to
# mean, the slices are taken to hold the same cells.
MOST_DISPERSION = 0.8
# Spots differ in their spacing by less than this share. Packed nuclei differ by a tenth or more.
LATTICE_TOLERANCE = 0.03
# The weight of the features, beside position, in finding the nearest earlier cell. By position
# alone, separate samples of packed cells would match evenly too.
FEATURE_WEIGHT = 0.1
CANDIDATES = 16  # possible parents of a cell: about the shell of cells that touch one
NEIGHBOURS = 20  # cells whose mean step is a cell's expected step
ROUNDS = 4  # of matching, then moving each cell by its expected step
EPSILON = 0.3  # as a share of the median cost of a cell's best parent
SWEEPS = 300
LEAST_ODDS = 0.01  # of a cell that the prior expects not to divide, against the likeliest cell
# Keeps the kernel and the scalings finite where a cell has no plausible partner.
LOWEST_EXPONENT, LEAST_MASS = -100.0, 1e-60


def count_descendants(
    source: Floats, target: Floats, positions: slice, prior: Floats | None = None
) -> Floats | None:
    """The expected number of each source cell's descendants, or None for separate samples.

    For the states `source` (n, d) and `target` (m, d), the numbers (n,) are the row sums of

        argmin ⟨C, γ⟩ − ε H(γ)   subject to γᵀ1 = 1 and γ1 ≥ 1,

    or γ1 ≤ 1 if m < n. C is the squared distance, in the columns `positions`, from where the
    tissue's local motion takes the parent. A `prior` (n,) of mean 1 weighs each cell's odds of
    having the further descendants.
    """
    n, m = len(source), len(target)
    if min(n, m) <= NEIGHBOURS or all(_is_lattice(s[:, positions]) for s in (source, target)):
        return None
    (features, start), (later_features, end) = (_parts(s, positions) for s in (source, target))

    def candidates(expected: Floats) -> tuple[Ints, Floats, Floats]:
        distances, parents = KDTree(expected).query(end, CANDIDATES)
        changes = [np.square(later_features - features[i]).sum(axis=1) for i in parents.T]
        return parents, distances**2, np.transpose(changes)

    parents, misses, changes = candidates(start)
    best = np.argmin(misses + FEATURE_WEIGHT * changes, axis=1)
    nearest = np.bincount(parents[np.arange(m), best], minlength=n)
    if nearest.var() >= MOST_DISPERSION * nearest.mean():
        return None

    bounds = (1, np.inf) if m >= n else (0, 1)
    odds = np.ones(n) if prior is None else prior * m / n - bounds[0]
    odds = np.maximum(odds / max(odds.max(), LEAST_MASS), LEAST_ODDS)
    # A cell is left out of its own expected step, which would otherwise confirm any first guess.
    around = KDTree(start).query(start, np.arange(2, NEIGHBOURS + 2))[1]
    plan = _match(parents, misses, changes, odds, bounds)
    for _ in range(ROUNDS - 1):
        mass = plan.sum(axis=1)[:, None]
        steps = (plan @ end - mass * start)[around].sum(axis=1)
        expected = start + steps / np.maximum(mass[around].sum(axis=1), 1)
        plan = _match(*candidates(expected), odds, bounds)
    return np.clip(plan.sum(axis=1), *bounds)


def _match(
    parents: Ints, misses: Floats, changes: Floats, prior: Floats, bounds: tuple[float, float]
) -> csr_array:
    """Sinkhorn on the candidates (m, k): a plan (n, m) with columns of 1 and rows within bounds.

    The features' whole variance costs one usual miss in space, so they only settle near ties.
    """
    cost = misses + np.median(misses[:, 0]) * changes
    best = cost.min(axis=1, keepdims=True)
    epsilon = max(EPSILON * np.median(best), LEAST_MASS)
    odds = prior[parents] * np.exp(np.maximum((best - cost) / epsilon, LOWEST_EXPONENT))
    children = np.arange(len(cost)).repeat(CANDIDATES)
    kernel = csr_array((odds.ravel(), (parents.ravel(), children)), shape=(len(prior), len(cost)))

    def within_bounds(reach: Floats) -> Floats:
        reach = np.maximum(reach, LEAST_MASS)
        return np.maximum(np.clip(reach, *bounds) / reach, LEAST_MASS)

    u, v = scalings(kernel, np.ones(len(cost)), within_bounds, 1 / kernel.sum(axis=0), SWEEPS)
    return csr_array(kernel * u[:, None] * v)


def _parts(states: Floats, positions: slice) -> tuple[Floats, Floats]:
    """Features and positions, each with mean 0 and total variance 1, unless it is constant."""
    parts = np.delete(states, positions, axis=1), states[:, positions]
    features, places = ((p - p.mean(axis=0)) / (np.sqrt(p.var(axis=0).sum()) or 1) for p in parts)
    return features, places


def _is_lattice(positions: Floats) -> bool:
    """Whether these are an instrument's spots, which recur from slice to slice but are no cells."""
    spacing = KDTree(positions).query(positions, 2)[0][:, 1]
    usual = np.median(spacing)
    return bool(np.median(np.abs(spacing - usual)) <= LATTICE_TOLERANCE * usual)
