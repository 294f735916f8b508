"""One training worker against two through Ray Train, and the share of a step spent sampling."""

import time
from dataclasses import replace

import numpy as np

from benchmarks.measure import CORES, WORK, record
from benchmarks.solvers import in_threads
from benchmarks.tissues import FEATURES, POSITIONS, pair_job
from tpdate_dist.cluster.embedded import embedded_ray
from tpdate_dist.cluster.engine import Engine
from tpdate_dist.cluster.train import TrainJob, train_flow
from tpdate_dist.data import plans, storage
from tpdate_dist.flow.batches import Batches
from tpdate_dist.flow.options import TrainOptions
from tpdate_dist.flow.sampling import Interval
from tpdate_dist.progress import Update

CELLS = 90_000
STEPS = {256: 600, 1024: 300, 4096: 150}


def step_seconds(job: TrainJob, workers: int) -> float:
    """From the worker's own clock, so without Ray Train's start-up."""
    updates: list[Update] = []
    storage.remove(job.scratch)
    train_flow(Engine("ray", workers, embedded=True, explicit=True), job, updates.append)
    rates = [u.values["samples_per_second"] for u in updates if "samples_per_second" in u.values]
    return job.options.batch_size / float(np.median(rates))


def main() -> None:
    pair = pair_job(CELLS)
    plan = in_threads(pair)[2]
    entries = plan.tocoo()
    plans.write_part(pair.out, 0, {"rows": entries.row, "cols": entries.col, "mass": entries.data})
    plans.seal(pair.out, plan.shape, 1)
    states, options = [pair.source, pair.target], TrainOptions(blocks=(FEATURES, POSITIONS))
    job = TrainJob([0, 1], states, [pair.out], pair.lagrangian, options, "cpu", str(WORK / "train"))
    interval = Interval(0, 1, *map(storage.read_array, states), plan)

    with embedded_ray(CORES):
        for batch, steps in STEPS.items():
            sized = replace(options, batch_size=batch, steps=steps)
            stream = Batches([interval], pair.lagrangian, sized).stream(0, 0, 1)
            start = time.perf_counter()
            for _ in range(steps):
                next(stream)
            sampling = (time.perf_counter() - start) / steps
            one, two = (step_seconds(replace(job, options=sized), count) for count in (1, 2))
            shown = {"one_worker_ms": 1e3 * one, "two_workers_ms": 1e3 * two}
            record("training", batch=batch, **shown, sampling_share=sampling / one)


if __name__ == "__main__":
    main()
