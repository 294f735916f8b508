"""The coupling at 90,000 cells on one thread, two threads and two Ray actors.

The cases take turns, so that a slow spell of the machine meets them all.
"""

from collections import defaultdict
from functools import partial

from benchmarks.measure import CORES, all_pairs_product, median_run, record
from benchmarks.solvers import WARM_UP_CELLS, figures, in_threads, on_actors
from benchmarks.tissues import pair_job, weighted
from tpdate_dist.execution.runtime.embedded import embedded_ray

CELLS, REPEATS = 90_000, 3
CASES = {
    "one thread": (partial(in_threads, shards=1), {}),
    "two threads": (in_threads, {}),
    "two actors": (on_actors, {}),
    "bound over all pairs": (in_threads, {"certify": True}),
}


def main() -> None:
    runs = defaultdict(list)
    with embedded_ray(CORES):
        for solve in (in_threads, on_actors):
            solve(pair_job(WARM_UP_CELLS))
        for _ in range(REPEATS):
            runs["all-pairs product"].append({"seconds": all_pairs_product(*weighted(CELLS))})
            for case, (solve, options) in CASES.items():
                runs[case].append(figures(*solve(pair_job(CELLS, **options))[:2]))
    product = median_run(runs["all-pairs product"])["seconds"]
    for case, found in zip(runs, map(median_run, runs.values()), strict=True):
        record("coupling", case=case, products=found["seconds"] / product, **found)


if __name__ == "__main__":
    main()
