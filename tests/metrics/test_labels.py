import numpy as np
import pandas as pd

from tpdate_dist.metrics.labels import label_agreement

LINE = np.column_stack([np.arange(4.0), np.zeros(4)])
NAMES = ["a", "a", "b", "b"]


def test_labels_are_compared_by_name_and_not_by_code():
    reordered = pd.Categorical(NAMES, categories=["z", "b", "a"])
    assert label_agreement(LINE + 0.1, reordered, LINE, pd.Categorical(NAMES)) == 1
    assert label_agreement(LINE, NAMES[::-1], LINE, NAMES) == 0


def test_a_region_left_empty_counts_against_the_prediction():
    assert label_agreement(LINE[:2], NAMES[:2], LINE, NAMES) == 0.75


def test_cells_without_a_label_are_left_out():
    assert label_agreement(LINE, ["a", None, None, "b"], LINE, NAMES) == 1
    assert np.isnan(label_agreement(LINE, [None] * 4, LINE, NAMES))
