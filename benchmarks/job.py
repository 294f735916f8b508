"""A whole job as a user runs it: five commands, each in a new process, with the defaults.

Every turn starts from an empty run folder, and times the yardstick anew.
"""

import argparse
import shutil
import subprocess
from collections import defaultdict

from benchmarks.commands import RUN, TPDATE, timed, timed_fit
from benchmarks.measure import WORK, all_pairs_product, median_run, record
from benchmarks.real_data import required
from benchmarks.reproduce.merfish import files
from benchmarks.tissues import tissue_file, weighted

EMBRYO, OUT, CELLS = WORK / "embryo.h5ad", WORK / "made", 90_000
AFTER_THE_FIT = {
    "evaluate": [],
    "predict": ["--time", "0.5", "--counts", "--out", str(OUT / "slice.h5ad")],
    "report": [],
    "volume": ["--step", "0.1", "--counts", "--out", str(OUT / "volume.h5ad")],
}


def embryo() -> dict[str, dict]:
    if not EMBRYO.exists():
        simulate = ["simulate", "development", "--cells", "54000", "--out", EMBRYO]
        subprocess.run([*TPDATE, *simulate], check=True)
    shutil.rmtree(OUT, ignore_errors=True)
    OUT.mkdir()
    found = {"fit": timed_fit(str(EMBRYO), "--hold-out", "0.5")}
    found |= {name: timed(name, RUN, *rest, "--quiet")[0] for name, rest in AFTER_THE_FIT.items()}
    return found | {"all five": {"seconds": sum(run["seconds"] for run in found.values())}}


def from_pcs(*options: str) -> dict:
    return timed_fit(tissue_file(CELLS), "--features", "X", "--hold-out", "0.5", *options)


def merfish() -> dict[str, dict]:
    sections = map(str, files(required("merfish")))
    fitted = timed_fit(*sections, "--time-key", "slice_id", "--hold-out", "0.09")
    return {"MERFISH fit": fitted, "MERFISH evaluate": timed("evaluate", RUN, "--quiet")[0]}


CASES = {
    "embryo": embryo,
    "pcs": lambda: {"fit from PCs": from_pcs()},
    "ray": lambda: {"fit from PCs on Ray": from_pcs("--engine", "ray", "--workers", "2")},
    "merfish": merfish,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.job", description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=["embryo", "pcs", "ray"])
    parser.add_argument("--turns", type=int, default=3)
    args, runs = parser.parse_args(), defaultdict(list)
    WORK.mkdir(exist_ok=True)
    for _ in range(args.turns):
        runs["product"].append({"seconds": all_pairs_product(*weighted(CELLS))})
        for case in args.cases:
            for name, found in CASES[case]().items():
                runs[name].append(found)
    product = median_run(runs["product"])["seconds"]
    for name, found in zip(runs, map(median_run, runs.values()), strict=True):
        record("job", work=name, products=found["seconds"] / product, **found)


if __name__ == "__main__":
    main()
