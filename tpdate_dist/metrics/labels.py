"""How well predicted cells' labels are placed."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from tpdate_dist.numerics.arrays import Floats


def label_agreement(
    predicted_positions: Floats, predicted_labels: Any, true_positions: Floats, true_labels: Any
) -> float:
    """The share of cells whose nearest cell in the other slice has the same label, from 0 to 1.

    It is the mean of both directions, so a prediction loses both for cells in the wrong place
    and for regions that it leaves empty. Labels are compared as text, and cells without one are
    left out. The result is NaN when a slice has no labelled cell.
    """
    predicted, predicted_names = _labelled(predicted_positions, predicted_labels)
    true, true_names = _labelled(true_positions, true_labels)
    if not len(predicted) or not len(true):
        return float("nan")
    placed = true_names[KDTree(true).query(predicted)[1]] == predicted_names
    covered = predicted_names[KDTree(predicted).query(true)[1]] == true_names
    return float(placed.mean() + covered.mean()) / 2


def _labelled(positions: Floats, labels: Any) -> tuple[Floats, np.ndarray]:
    labels = pd.Categorical(labels)
    known = labels.codes >= 0
    names = np.array([str(name) for name in labels.categories], dtype=object)
    return np.asarray(positions)[known], names[labels.codes[known]]
