"""The coupling at 90,000 cells on Ray actors, against one all-pairs product."""

import os
from contextlib import suppress

import psutil

from benchmarks.measure import CORES, all_pairs_product, record
from benchmarks.solvers import WARM_UP_CELLS, figures, on_actors
from benchmarks.tissues import pair_job, weighted
from tpdate_dist.cluster.embedded import embedded_ray
from tpdate_dist.cluster.ray_team import seats

CELLS = 90_000
CASES = {
    "default": (2, {}),
    "one actor, the other core left to the driver": (1, {}),
    "quadratic": (2, {"eta": 1.0, "lam": 16.0}),
    "bound over all pairs": (2, {"certify": True}),
}


def confine_to_one_core() -> None:
    """Every thread of this process and of Ray's."""
    core = {min(os.sched_getaffinity(0))}
    for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
        with suppress(psutil.Error, ProcessLookupError):
            for thread in process.threads():
                os.sched_setaffinity(thread.id, core)


def main() -> None:
    product = all_pairs_product(*weighted(CELLS))
    record("coupling", case="all-pairs product", seconds=product)
    with embedded_ray(CORES), seats(CORES) as members:
        on_actors(members, pair_job(WARM_UP_CELLS))
        for case, (actors, options) in CASES.items():
            used, convergence = on_actors(members[:actors], pair_job(CELLS, **options))
            shown = figures(used, convergence)
            record("coupling", case=case, products=used.seconds / product, **shown)
        confine_to_one_core()
        record("coupling", case="one actor", **figures(*on_actors(members[:1], pair_job(CELLS))))


if __name__ == "__main__":
    main()
