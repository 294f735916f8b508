"""The paper's scaling study: each stage's time and memory from 10,000 to 90,000 cells.

Each size runs in a fresh process, on two threads of the local engine.
"""

import shutil
import subprocess
import sys
from functools import partial

from benchmarks.measure import CORES, WORK, record, usage
from benchmarks.plots import plot_scaling
from benchmarks.tissues import tissue_file

SIZES = (10_000, 30_000, 90_000)


def stages(cells: int) -> None:
    from dataclasses import replace

    from benchmarks.solvers import warm_threads
    from tpdate_dist.execution.engine import Engine
    from tpdate_dist.interface.settings import Settings
    from tpdate_dist.pipeline.aligning import align
    from tpdate_dist.pipeline.checks import check_inputs
    from tpdate_dist.pipeline.couple import begin_coupling
    from tpdate_dist.pipeline.prepare import prepare
    from tpdate_dist.pipeline.train import couple_and_train
    from tpdate_dist.pipeline.workplace import Workplace
    from tpdate_dist.runs.stages import read_solves

    def measured(stage: str, work):
        with usage(every=0.25) as used:
            done = work()
        solved = {}
        if stage.startswith("couple"):
            solve = read_solves(done)[0]
            solved = {"objective": solve.objective, "gap": solve.gap, "reason": solve.reason}
        record("scaling", cells=cells, stage=stage, **vars(used), **solved)
        return done

    warm_threads()
    root = WORK / "scaling"
    shutil.rmtree(root, ignore_errors=True)
    place = Workplace(str(root), partial(Engine, "local", CORES))
    settings = Settings(features="X", hold_out=(0.5,), engine="local")
    path = tissue_file(cells)
    prepared = measured("prepare", lambda: prepare(place, settings, check_inputs(path, settings)))
    aligned = measured("align", partial(align, place, settings, prepared))
    coupled = measured(
        "couple", lambda: begin_coupling(place, settings, prepared, aligned).run(place)
    )
    measured("train", partial(couple_and_train, place, settings, prepared, aligned))
    # The same aligned states and weights, in a folder of its own.
    eta, lam = coupled.summary["weights"]["spatial"]
    place = replace(place, root=str(root / "paper"))
    settings = replace(settings, preset="paper", eta=eta, lam=lam)
    measured("couple, paper", lambda: begin_coupling(place, settings, prepared, aligned).run(place))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        stages(int(sys.argv[1]))
    else:
        for size in SIZES:
            subprocess.run([sys.executable, "-m", "benchmarks.scaling", str(size)], check=True)
        plot_scaling()
