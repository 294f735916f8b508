"""One job from the files of an atlas to its volume, on Ray nodes in network namespaces.

From what its units took, it calculates the time on more CPUs. A shorter series is run on one core
and on two, to check that calculation. It needs Linux, root and iproute2.
"""

import argparse
import json
import os
import shutil
from pathlib import Path

import numpy as np

from benchmarks.commands import timed
from benchmarks.measure import WORK, record, usage
from benchmarks.trace import Trace, calculate
from tests.execution.runtime.hosts import ray_on_hosts
from tpdate_dist.datasets.simulate import tissue

CELLS, STEPS_A_GAP = 90_000, 2
FOLDER = WORK / "atlas"
TEN_GIGABIT = 1.25e9


def section_files(count: int) -> list[str]:
    """Counts of 50 genes, in a file for each section."""
    files = [FOLDER / f"section-{k}.h5ad" for k in range(count)]
    if not files[-1].exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        cells, rng = (
            tissue(CELLS, 0, times=(np.arange(count) / 40).tolist()),
            np.random.default_rng(0),
        )
        for file, time in zip(files, np.unique(cells.obs["time"]), strict=True):
            section = cells[cells.obs["time"] == time].copy()
            section.X = rng.poisson(np.exp(section.X / 2)).astype(np.float32)
            section.write_h5ad(file)
    return list(map(str, files))


def run(count: int, cores: int) -> Trace:
    """On so many nodes of one CPU, with the driver and Ray's own processes on the same cores."""
    job = {"inputs": section_files(count), "times": list(range(count)), "axis": "depth"}
    job |= {"out": "run", "quiet": True}
    job["volume"] = {
        "step": 1 / STEPS_A_GAP,
        "depth_scale": 1,
        "counts": True,
        "out": "$out/v.zarr",
    }
    shutil.rmtree(FOLDER / "run", ignore_errors=True)
    (FOLDER / "job.yaml").write_text(json.dumps(job))
    file, every = FOLDER / f"trace-{count}-{cores}.json", os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(every)[:cores])
    try:
        with ray_on_hosts(cores) as python, usage(own=False, every=5) as used:
            python("-m", "benchmarks.trace", str(file), "run", "job.yaml", folder=FOLDER)
    finally:
        os.sched_setaffinity(0, every)
    trace = json.loads(Path(file).read_text())
    worker = max(unit["peak"] for units in trace["graphs"] for unit in units)
    peaks = {"worker_gb": worker / 1e9, "driver_gb": trace["driver_peak"] / 1e9}
    record(
        "atlas",
        sections=count,
        cores=cores,
        seconds=trace["seconds"],
        all_gb=used.gigabytes,
        **peaks,
    )
    return trace


def calculated(trace: Trace, cpus: int, **about: object) -> None:
    parts = calculate(trace, cpus)
    seconds, limited = sum(parts.values()), sum(calculate(trace, cpus, TEN_GIGABIT).values())
    times = sum(calculate(trace, 1).values()) / seconds
    found = {"seconds": seconds, "times_one_cpu": times, "at_10_gigabit": limited}
    record(
        "atlas, calculated",
        **about,
        cpus=cpus,
        **found,
        parts={k: round(x, 1) for k, x in parts.items()},
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.atlas", description=__doc__)
    parser.add_argument("--sections", type=int, default=40, help="of the atlas; 0 leaves it out")
    parser.add_argument("--check", type=int, default=5, help="of the shorter series, likewise")
    args = parser.parse_args()
    section_files(max(args.sections, args.check))
    if args.check:
        for cores in (2, 1):
            trace = run(args.check, cores)
            for cpus in (1, 2):
                calculated(trace, cpus, sections=args.check, measured_on=cores)
    if args.sections:
        trace = run(args.sections, 2)
        for cpus in (1, 2, 8, 64, 512):
            calculated(trace, cpus, sections=args.sections, measured_on=2)
        options = ["--times", *map(str, range(args.sections)), "--engine", "ray", "--workers", "2"]
        said = timed("inspect", *section_files(args.sections), *options, "--json")[1]
        record("atlas, inspected", **json.loads(said)["memory_gb"])


if __name__ == "__main__":
    main()
