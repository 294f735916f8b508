"""One training worker against two, and the share of a step spent sampling.

The workers run Ray Train's loop under the same DistributedDataParallel over gloo, one core each,
but are started directly: Ray Train's start-up is no part of a step.
"""

import time

import numpy as np
import torch
from scipy.sparse import csr_array
from threadpoolctl import threadpool_limits

from benchmarks.measure import CORES, WORK, record
from benchmarks.tissues import FEATURES, POSITIONS, pair_job
from tpdate_dist.flow.batches import Batches, Interval
from tpdate_dist.flow.training import TrainOptions, train
from tpdate_dist.store import storage

CELLS, ENTRIES_A_ROW = 90_000, 12
STEPS = {64: 300, 256: 200, 1024: 100, 4096: 40}
RENDEZVOUS = WORK / "rendezvous"


def random_interval(source: str, target: str) -> Interval:
    """A plan of a real one's size. Which cells it joins does not change the time of a step."""
    cols = np.random.default_rng(0).integers(0, CELLS, CELLS * ENTRIES_A_ROW)
    plan = csr_array((np.ones(len(cols)), cols, np.arange(CELLS + 1) * ENTRIES_A_ROW))
    return Interval(0, 1, storage.read_array(source), storage.read_array(target), plan)


def worker(rank: int) -> None:
    torch.set_num_threads(1)
    threadpool_limits(1)
    torch.distributed.init_process_group("gloo", RENDEZVOUS.as_uri(), rank=rank, world_size=CORES)
    job = pair_job(CELLS)
    intervals = [random_interval(job.source, job.target)]

    def step_seconds(options: TrainOptions, **parallel: object) -> float:
        updates = []
        train(intervals, job.lagrangian, options, progress=updates.append, **parallel)
        rates = [update.values["samples_per_second"] for update in updates[1:]]
        return options.batch_size * float(np.mean(np.reciprocal(rates)))

    for batch, steps in STEPS.items():
        options = TrainOptions(steps, batch, blocks=(FEATURES, POSITIONS))
        wrap = torch.nn.parallel.DistributedDataParallel
        two = step_seconds(options, rank=rank, world=CORES, wrap=wrap)
        if rank == 0:
            one = step_seconds(options)
            stream = Batches(intervals, job.lagrangian, options).stream(0, 0, 1)
            start = time.perf_counter()
            for _ in range(steps):
                next(stream)
            share = (time.perf_counter() - start) / steps / one
            shown = {"one_worker_ms": 1e3 * one, "two_workers_ms": 1e3 * two}
            record("training", batch=batch, **shown, sampling_share=share)
        torch.distributed.barrier()


if __name__ == "__main__":
    pair_job(CELLS)
    RENDEZVOUS.unlink(missing_ok=True)
    torch.multiprocessing.spawn(worker, nprocs=CORES)
