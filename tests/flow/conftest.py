import numpy as np
import pytest
import scipy.sparse
import torch

from tpdate_dist.flow.batches import Interval
from tpdate_dist.flow.training import TrainOptions, train
from tpdate_dist.lagrangians import Kinetic


@pytest.fixture(scope="module", autouse=True)
def one_thread():
    """Networks this small gain nothing from threads."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


@pytest.fixture(scope="session")
def paired():
    """Intervals between slices whose rows are the same cells."""

    def intervals(times, slices):
        plan = scipy.sparse.csr_array(np.eye(len(slices[0])) / len(slices[0]))
        return [
            Interval(*times[k : k + 2], *slices[k : k + 2], plan) for k in range(len(times) - 1)
        ]

    return intervals


@pytest.fixture(scope="session")
def fit():
    """Train a small network quickly."""

    def small(intervals, lagrangian=None, hooks=None, **options):
        defaults = {"steps": 300, "batch_size": 64, "width": 32, "depth": 2, "learning_rate": 0.02}
        chosen = TrainOptions(**defaults | options)
        return train(intervals, lagrangian or Kinetic(), chosen, **hooks or {})

    return small
