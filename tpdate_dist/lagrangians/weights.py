"""The default η and λ, from the slices themselves."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import ortho_group

from tpdate_dist.numerics.arrays import Floats, Ints

NEIGHBOURS = 10  # from which a cell's features are predicted
SAMPLE = 2000  # cells, which give the share of signal to about 0.02
# Below this share the features have no say in the plan anyway, and η stays finite.
LEAST_SIGNAL = 0.03
# The same for λ. The error of the low-rank gradient grows with λ, and beyond this it would outweigh
# the whole cost of two slices on one grid of spots.
LEAST_SIGNAL_FOR_PAIRS = 0.1

# The variance of each column of a slice's states, and the share of signal in its features.
Spread = tuple[Floats, float]


def default_weights(
    states: Iterable[Floats], modalities: Mapping[str, slice], *, from_signal: bool = False
) -> dict[str, tuple[float, float]]:
    """(η, λ) that give each modality the features' total variance within a slice.

    Only the positions have a λ, which is their η. With `from_signal`, the positions' weights are
    divided by r², where r is the share of signal in the features: the expected squared distance
    between two cells' signals is r² times that between their features, plus a constant.
    """
    return weights_from([spread(cells, modalities, from_signal) for cells in states], modalities)


def spread(cells: Floats, modalities: Mapping[str, slice], from_signal: bool) -> Spread:
    """What `default_weights` needs of one slice's states."""
    parts = (cells[:, modalities[name]] for name in ("features", "spatial"))
    return np.var(cells, axis=0, dtype=float), signal_share(*parts) if from_signal else 1


def weights_from(
    spreads: Sequence[Spread], modalities: Mapping[str, slice]
) -> dict[str, tuple[float, float]]:
    variances, shares = zip(*spreads, strict=True)
    mean = np.mean(variances, axis=0)
    totals = {name: float(mean[columns].sum()) for name, columns in modalities.items()}
    reference = totals["features"] or 1.0
    etas = {name: reference / (totals[name] or reference) for name in totals}
    share = round(float(np.mean(shares)), 2)
    eta, lam = (
        etas["spatial"] / max(share, least) ** 2 for least in (LEAST_SIGNAL, LEAST_SIGNAL_FOR_PAIRS)
    )
    weights = {name: (own, 0.0) for name, own in etas.items()} | {"spatial": (eta, lam)}
    # Six digits, so that the order of a sum cannot change a fingerprint.
    return {name: (float(f"{a:.6g}"), float(f"{b:.6g}")) for name, (a, b) in weights.items()}


def signal_share(features: Floats, positions: Floats) -> float:
    """The share of the features' variance that a cell has in common with other cells, 0 to 1.

    Noise is a cell's own, so its neighbours in space do not share it. Nor is the noise in half of
    the features shared by the cells that are nearest in the other half, which finds types that are
    mixed in space. Each gives a lower bound, and the larger is taken.
    """
    cells, width = features.shape
    if cells <= NEIGHBOURS + 1 or not np.ptp(features, axis=0).any():
        return 1.0
    rng = np.random.default_rng(0)
    rows = rng.permutation(cells)[:SAMPLE]
    centred = features - features.mean(axis=0)
    near = KDTree(positions).query(positions[rows], NEIGHBOURS + 1)[1]
    shares = [_shared(centred, rows, near)]
    if width > 1:
        # Turned at random, so that each half has a part of every signal.
        turned = centred[rows] @ ortho_group.rvs(width, random_state=rng)
        seen, hidden = np.array_split(turned, 2, axis=1)
        distances = np.square(seen).sum(axis=1) - 2 * seen @ seen.T
        near = np.argpartition(distances, NEIGHBOURS, axis=1)[:, : NEIGHBOURS + 1]
        shares.append(_shared(hidden, np.arange(len(rows)), near))
    return float(np.clip(max(shares), 0, 1))


def _shared(centred: Floats, rows: Ints, near: Ints) -> float:
    """The covariance of the `rows` with the other cells `near` them, over the variance."""
    own = centred[rows].astype(float)
    products = np.column_stack([(own * centred[others]).sum(axis=1) for others in near.T])
    covariance = products.mean(axis=1, where=near != rows[:, None]).sum()
    return float(covariance / (np.square(own).sum() or 1))
