"""Timed solves, after imports and compiled kernels have been loaded."""

from functools import partial

import numpy as np
from scipy.sparse import csr_array

from benchmarks.measure import CORES, Usage, usage
from benchmarks.tissues import pair_job
from tpdate_dist.coupling.result import Convergence
from tpdate_dist.coupling.solve import couple
from tpdate_dist.execution.coupling.pair_job import PairJob
from tpdate_dist.execution.coupling.solve import couple_pair
from tpdate_dist.execution.engine import Engine
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.units import Unit

WARM_UP_CELLS = 5000


def in_threads(
    job: PairJob, every: float = 0.5, shards: int = CORES
) -> tuple[Usage, Convergence, csr_array]:
    with usage(every=every) as used:
        plan, convergence = couple(job.problem(), job.options, shards=shards)
    return used, convergence, plan


def warm_threads(*, paper: bool = False) -> None:
    in_threads(pair_job(WARM_UP_CELLS // 4, paper=paper))


def on_actors(job: PairJob, every: float = 2.0) -> tuple[Usage, Convergence]:
    """On a Ray that is running: from the slices to the plan in zarr, the actors' start included."""
    unit = Unit("couple", "the pair", partial(couple_pair, job), width=CORES, kind="actors")
    with usage(every=every) as used:
        (convergence,) = Engine("ray", CORES, embedded=True).run([unit])
    return used, convergence


def figures(used: Usage, convergence: Convergence) -> dict[str, object]:
    return {
        "seconds": used.seconds,
        "gigabytes": used.gigabytes,
        "reason": convergence.reason,
        "objective": convergence.objective,
        "gap": convergence.gap,
        "bound": convergence.bound,
        "marginal_error": max(convergence.row_error, convergence.column_error),
        "edges": convergence.edges,
    }


def kinetic_cost(plan: csr_array, source: Floats, target: Floats) -> float:
    entries, total = plan.tocoo(), 0.0
    for start in range(0, entries.nnz, 1 << 16):
        part = slice(start, start + (1 << 16))
        steps = source[entries.row[part]] - target[entries.col[part]]
        total += np.square(steps, dtype=np.float64).sum(axis=1) @ entries.data[part]
    return float(total)
