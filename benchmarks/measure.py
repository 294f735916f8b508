"""Time, memory and the yardstick."""

import json
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from tpdate_dist.numerics.arrays import Floats

WORK = Path(__file__).resolve().parent / "work"
CORES = 2


@dataclass
class Usage:
    seconds: float = 0.0
    gigabytes: float = 0.0


@contextmanager
def usage(*, own: bool = True, every: float = 1.0) -> Iterator[Usage]:
    """Wall time, and the peak memory of all descendants and, with `own`, of this process.

    Memory is the proportional set size, which counts a shared page once.
    """
    found, stop = Usage(), threading.Event()

    def sample() -> None:
        total = 0
        for process in [psutil.Process()] * own + psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                total += process.memory_full_info().pss
        found.gigabytes = max(found.gigabytes, total / 1e9)

    def watch() -> None:
        while not stop.wait(every):
            sample()

    watcher = threading.Thread(target=watch)
    start = time.perf_counter()
    watcher.start()
    try:
        yield found
    finally:
        found.seconds = time.perf_counter() - start
        stop.set()
        watcher.join()
        sample()


def all_pairs_product(source: Floats, target: Floats) -> float:
    """Seconds for the float32 product of all pairs on all cores.

    It takes the fastest of three tilings, and of NumPy's and torch's BLAS.
    """
    import torch

    def timed(rows: Floats, library: ModuleType, tile: int) -> float:
        lefts, rights = library.asarray(rows), library.asarray(target)

        def band(start: int) -> None:
            torch.set_num_threads(1)
            left, out = lefts[start : start + tile], library.empty(tile * tile, dtype=lefts.dtype)
            for first in range(0, len(target), tile):
                right = rights[first : first + tile]
                used = out[: len(left) * len(right)].reshape(len(left), len(right))
                library.matmul(left, right.T, out=used)

        begun = time.perf_counter()
        with threadpool_limits(1), ThreadPoolExecutor(CORES) as pool:
            list(pool.map(band, range(0, len(rows), tile)))
        return time.perf_counter() - begun

    ways = product((np, torch), (256, 512, 1024))
    return timed(source, *min(ways, key=lambda way: timed(source[:4096], *way)))


def median_run(runs: list[dict[str, Any]]) -> dict[str, Any]:
    """The run of median seconds, with the seconds of all."""
    ordered = sorted(runs, key=lambda run: run["seconds"])
    return ordered[len(runs) // 2] | {"all_seconds": [round(run["seconds"], 2) for run in runs]}


def record(name: str, **figures: Any) -> dict[str, Any]:
    """Print one line of results, and add it to work/results.jsonl."""
    rounded = {k: float(f"{v:.5g}") if isinstance(v, float) else v for k, v in figures.items()}
    line = json.dumps({"benchmark": name, **rounded})
    print(line, flush=True)
    WORK.mkdir(exist_ok=True)
    with open(WORK / "results.jsonl", "a") as file:
        print(line, file=file)
    return figures
