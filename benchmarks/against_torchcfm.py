"""From two MERFISH sections to the one between them, beside torchcfm's OT flow matching.

torchcfm is installed into work/torchcfm on first use. It is handed our principal components,
alignment, weights and way of making a tissue for nothing, and gets the faster of one thread
and two.
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks.commands import RUN, timed, timed_fit
from benchmarks.measure import CORES, WORK, record, usage
from benchmarks.real_data import required
from benchmarks.reproduce.merfish import files
from tpdate_dist.evaluation.candidates import Candidate
from tpdate_dist.evaluation.expression import HeldOutExpression
from tpdate_dist.evaluation.score import case_units
from tpdate_dist.execution.engine import Engine
from tpdate_dist.prediction.moment import locate
from tpdate_dist.prediction.tissue import draw
from tpdate_dist.runs.run import Run

DEPTH = "0.09"
PEER, GIVEN, CARRIED = (WORK / name for name in ("torchcfm", "given.npz", "carried.npz"))


def peer_seconds(threads: int) -> float:
    if not PEER.exists():
        install = ["pip", "install", "-q", "--no-deps", "--target", PEER, "torchcfm"]
        subprocess.run([sys.executable, "-m", *install], check=True)
    command = [sys.executable, "-P", Path(__file__).with_name("torchcfm_fit.py"), GIVEN, CARRIED]
    variables = {"PYTHONPATH": str(PEER), "OMP_NUM_THREADS": str(threads)}
    with usage(own=False, every=2.0) as used:
        subprocess.run(command, check=True, env=os.environ | variables)
    return used.seconds


def main() -> None:
    options = f"--time-key slice_id --axis depth --hold-out {DEPTH}".split()
    fitted = timed_fit(*map(str, files(required("merfish"))), *options)
    (out := WORK / "between.h5ad").unlink(missing_ok=True)
    predicted = timed("predict", RUN, "--time", DEPTH, "--out", str(out))[0]

    run = Run.load(RUN)
    (case,) = Engine("local", 1).run(case_units(run, ["tpdate"]))
    moment = locate(run.slices, float(DEPTH))
    ours, scale = case.candidates["tpdate"], np.ones(case.truth.shape[1], np.float32)
    scale[run.slices.modalities["spatial"]] = np.sqrt(fitted["eta"])
    source, target = (scale * run.states(k) for k in (0, 1))
    np.savez(GIVEN, source=source, target=target)
    seconds = min(peer_seconds(threads) for threads in (1, CORES))
    with np.load(CARRIED) as carried:
        drawn = draw(run, moment, paths=lambda _, index, other: carried[f"arr_{index}"] / scale)
    peers = Candidate(np.vstack([states for _, states in drawn]), [cells for cells, _ in drawn])

    truth = HeldOutExpression(run, case.held_out, case.truth, case.rows)
    own, theirs = (truth.score(c)[0] for c in (ours, peers))
    times = {"fit": fitted["seconds"], "predict": predicted["seconds"]}
    record("torchcfm", method="tpdate", **times, discrepancy=own.interval())
    scores = {"discrepancy": theirs.interval(), "minus_ours": theirs.minus(own)}
    record("torchcfm", method="torchcfm", seconds=seconds, **scores)


if __name__ == "__main__":
    main()
