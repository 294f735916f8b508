"""Two real processes under DistributedDataParallel. Run as a script, this file is one of them."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.sparse import csr_array

from tpdate_dist.flow.batches import Batches, Interval
from tpdate_dist.flow.network import Network
from tpdate_dist.flow.training import TrainOptions, train
from tpdate_dist.lagrangians import Fusion

INTERVALS = [Interval(0, 1, *np.random.default_rng(0).normal(size=(2, 9, 3)), csr_array(np.eye(9)))]
# An odd batch gives the workers different numbers of pairs.
OPTIONS = TrainOptions(steps=10, batch_size=33, width=16, depth=2, bfloat16=False)


def work(rank, folder):
    store = torch.distributed.FileStore(f"{folder}/store", 2)
    torch.distributed.init_process_group("gloo", store=store, rank=rank, world_size=2)
    models, saved = [], []

    def wrap(network):
        models.append(torch.nn.parallel.DistributedDataParallel(network))
        return models[-1]

    def run(options, **hooks):
        return train(INTERVALS, Fusion(), options, rank=rank, world=2, wrap=wrap, **hooks)

    whole = run(OPTIONS, checkpoint=saved.append)
    resumed = run(OPTIONS, resume=saved[3])
    run(replace(OPTIONS, steps=5, max_gradient_norm=np.inf), resume=saved[3])
    gradient = torch.cat([parameter.grad.ravel() for parameter in models[-1].parameters()])
    np.savez(f"{folder}/checkpoint{rank}.npz", **saved[3])
    np.savez(
        f"{folder}/result{rank}.npz",
        gradient=gradient.numpy(),
        whole=whole.losses,
        resumed=resumed.losses,
    )
    torch.distributed.destroy_process_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    """Each worker's checkpoint after four steps, and its results."""
    folder = tmp_path_factory.mktemp("ranks")
    env = os.environ | {
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "OMP_NUM_THREADS": "1",
    }
    workers = [subprocess.Popen([sys.executable, __file__, rank, folder], env=env) for rank in "01"]
    try:
        assert [worker.wait(timeout=600) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    return [
        [read(folder / f"{name}{rank}.npz") for name in ("checkpoint", "result")] for rank in "01"
    ]


def read(path):
    with np.load(path) as arrays:
        return dict(arrays)


def test_the_averaged_gradient_is_one_workers_on_the_joined_batch(ranks):
    batches = Batches(INTERVALS, Fusion(), OPTIONS)
    shares = [next(batches.stream(4, rank, 2)) for rank in range(2)]
    inputs, targets = (torch.tensor(np.vstack(parts)) for parts in zip(*shares, strict=True))
    assert len(inputs) == 2 * OPTIONS.batch_size
    for checkpoint, result in ranks:
        network = Network.from_weights(checkpoint)
        loss = (network(inputs) - targets).square().sum(dim=1).mean()
        gradient = torch.cat([g.ravel() for g in torch.autograd.grad(loss, network.parameters())])
        np.testing.assert_allclose(result["gradient"], gradient.numpy(), rtol=1e-4, atol=1e-6)
        assert result["whole"][4] == pytest.approx(loss.item(), rel=1e-5)


def test_the_workers_hold_one_checkpoint_and_resume_from_it_exactly(ranks):
    np.testing.assert_equal(*ranks)
    np.testing.assert_array_equal(ranks[0][1]["resumed"], ranks[0][1]["whole"])


if __name__ == "__main__":
    work(int(sys.argv[1]), sys.argv[2])
