"""The default η and λ, from the slices themselves."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial import KDTree

from tpdate_dist.numerics.arrays import Floats, Ints

NEIGHBOURS = 10  # The cells with which each cell's features are compared.
SAMPLE = 2000  # So many cells give the share of signal to about 0.02.
# For η, a lower share of signal counts as this one, at which the features have no say in the plan.
LEAST_SIGNAL = 0.03
# For λ the floor is higher. The error of the coupling's low-rank gradient grows with λ, and would
# come to outweigh the whole cost between two slices on one grid of spots.
LEAST_SIGNAL_FOR_PAIRS = 0.1

# The variance of each column of a slice's states, and the share of signal in its features.
Spread = tuple[Floats, float]


def spread(cells: Floats, modalities: Mapping[str, slice], from_signal: bool) -> Spread:
    """Of one slice's states (n, D). Without `from_signal`, all of the variance counts as signal."""
    parts = (cells[:, modalities[name]] for name in ("features", "spatial"))
    return np.var(cells, axis=0, dtype=float), signal_share(*parts) if from_signal else 1


def default_weights(
    spreads: Sequence[Spread], modalities: Mapping[str, slice]
) -> dict[str, tuple[float, float]]:
    """(η, λ) that give each modality the features' total variance within a slice.

    As in the paper's Appendix B.3, the features have η = 1, and only the positions have a λ. Here
    it is their η. Both are divided by r², where r is the share of signal in the features: the
    expected squared distance between two cells' signals is r² times that between their features,
    plus a constant.
    """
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
        axes, triangle = np.linalg.qr(rng.normal(size=(width, width)))
        turned = centred[rows] @ (axes * np.sign(triangle.diagonal()))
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
