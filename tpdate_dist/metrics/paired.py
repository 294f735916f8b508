"""The paper's "Toydata metrics", for data in which each cell's true position is known."""

import numpy as np

from tpdate_dist.numerics.arrays import Floats

PAIRS = 6000


def spatial_mse(predicted: Floats, true: Floats) -> float:
    """mean_i ‖ŝ_i − s_i‖², for positions (n, d) of the same cells in the same order."""
    predicted, true = _paired(predicted, true)
    return float(np.square(predicted - true).sum(axis=1).mean())


def pair_distortion(predicted: Floats, true: Floats, seed: int = 0) -> float:
    """The mean of |‖ŝ_i − ŝ_k‖ − ‖s_i − s_k‖| / ‖s_i − s_k‖ over 6,000 random pairs i ≠ k.

    The positions ŝ and s have shape (n, d). Pairs at one true position have no distance to distort
    and are left out. With no other pair, the result is 0.
    """
    predicted, true = _paired(predicted, true)
    cells = len(true)
    rng = np.random.default_rng(seed)
    first = rng.integers(cells, size=PAIRS)
    second = (first + rng.integers(1, max(cells, 2), size=PAIRS)) % cells
    wanted = np.linalg.norm(true[first] - true[second], axis=1)
    found = np.linalg.norm(predicted[first] - predicted[second], axis=1)
    apart = wanted > 0
    return float(np.mean(np.abs(found - wanted)[apart] / wanted[apart])) if apart.any() else 0.0


def _paired(predicted: Floats, true: Floats) -> tuple[Floats, Floats]:
    if np.shape(predicted) != np.shape(true):
        raise ValueError(
            f"Paired positions must have one shape, not {np.shape(predicted)} and {np.shape(true)}."
        )
    return np.asarray(predicted, dtype=np.float64), np.asarray(true, dtype=np.float64)
