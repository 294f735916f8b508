"""The coupling at 900,000 cells a slice against 90,000, on two threads and on two Ray actors."""

import argparse
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

from benchmarks.measure import CORES, all_pairs_product, median_run, record
from benchmarks.solvers import WARM_UP_CELLS, figures, in_threads, on_actors
from benchmarks.tissues import pair_job, state_files, weighted
from tpdate_dist.execution.coupling.pair_job import PairJob

SMALL, LARGE, ENGINES = 90_000, 900_000, ("local", "ray")


def apart(function: Callable[..., Any], *args: Any) -> Any:
    """In a process of its own, as this one would keep some of the memory."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def product() -> float:
    return all_pairs_product(*weighted(SMALL))


def solves(solve: Callable[[PairJob], tuple]) -> list[dict[str, Any]]:
    sizes = WARM_UP_CELLS, SMALL, SMALL, SMALL, LARGE
    _, *small, large = (figures(*solve(pair_job(cells))[:2]) for cells in sizes)
    return [median_run(small), large]


def on_engine(engine: str) -> list[dict[str, Any]]:
    if engine == "local":
        return solves(lambda job: in_threads(job, every=2.0))
    from tpdate_dist.execution.runtime.embedded import embedded_ray

    with embedded_ray(CORES):
        return solves(on_actors)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tenfold", description=__doc__)
    parser.add_argument("--engine", choices=ENGINES, help="(default: both)")
    only = parser.parse_args().engine
    apart(state_files, LARGE)
    for engine in [only] if only else ENGINES:
        before, found, after = apart(product), on_engine(engine), apart(product)
        for cells, solved in zip((SMALL, LARGE), found, strict=True):
            products = 2 * solved["seconds"] / (before + after)
            record("tenfold", engine=engine, cells=cells, products=products, **solved)


if __name__ == "__main__":
    main()
