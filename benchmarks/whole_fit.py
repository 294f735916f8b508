"""Default fits at 90,000 cells as a user runs them, against one all-pairs product.

The cases take turns, so that a slow spell of the machine meets them all.
"""

from collections import defaultdict

from benchmarks.commands import RUN, timed, timed_fit
from benchmarks.measure import all_pairs_product, median_run, record
from benchmarks.tissues import tissue_file, weighted

CELLS, REPEATS = 90_000, 3
CASES = {"default": []} | {f"Ray, {n}": ["--engine", "ray", "--workers", str(n)] for n in (2, 8)}


def main() -> None:
    record("help", seconds=sorted(timed("--help")[0]["seconds"] for _ in range(5))[2])
    given, runs = [tissue_file(CELLS), "--features", "X", "--hold-out", "0.5"], defaultdict(list)
    for _ in range(REPEATS):
        runs["all-pairs product"].append({"seconds": all_pairs_product(*weighted(CELLS))})
        for case, options in CASES.items():
            runs[case].append(timed_fit(*given, *options))
    product = median_run(runs["all-pairs product"])["seconds"]
    for case, found in zip(runs, map(median_run, runs.values()), strict=True):
        record("fit", case=case, products=found["seconds"] / product, **found)
    record("evaluate", **timed("evaluate", RUN, "--quiet")[0])


if __name__ == "__main__":
    main()
