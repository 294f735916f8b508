"""CPU time to couple one pair of real slices, with distinct features and with tied ones."""

import time
from dataclasses import replace

import numpy as np

import tpdate_dist as tpd
from benchmarks.measure import record
from benchmarks.real_data import required
from benchmarks.reproduce.merfish import files
from tpdate_dist.coupling.options import SolverOptions
from tpdate_dist.coupling.problem import Problem
from tpdate_dist.coupling.solve import couple
from tpdate_dist.pipeline import lagrangian
from tpdate_dist.runs.run import Run

# A fit gives the states, the default weights and the growth, and loads the kernels.
FIT = {"growth": True, "steps": 1, "engine": "local", "tracking_uri": "none", "quiet": True}
DISTINCT_CELLS = 300


def problems(model: tpd.Model) -> list[Problem]:
    run = Run.load(model.path)
    cost = lagrangian.build(run.settings, run.coupled.summary["weights"], run.slices).coupling
    pairs = range(len(model.times) - 1)
    return [Problem(run.states(k), run.states(k + 1), cost, run.growth(k)) for k in pairs]


def repeated(problem: Problem) -> Problem:
    """Slices of the same sizes, drawn from a few of the cells."""
    rng = np.random.default_rng(0)
    source, target = (
        rng.choice(rng.permutation(cells)[:DISTINCT_CELLS], len(cells))
        for cells in (problem.source, problem.target)
    )
    return Problem(source, target, problem.lagrangian)


def measure(data: str, problem: Problem) -> None:
    start = time.process_time()
    solve = couple(problem, SolverOptions())[1]
    record(
        "ties",
        data=data,
        cells=problem.shape,
        growth=problem.source_mass is not None,
        seconds=time.process_time() - start,
        gap=solve.gap,
        marginal_error=max(solve.row_error, solve.column_error),
        edges=solve.edges,
    )


def main() -> None:
    merfish = problems(tpd.fit(files(required("merfish")), time_key="slice_id", **FIT))
    sections = required("axolotl/sections.h5ad")
    axolotl = problems(tpd.fit(sections, features="X", align="mirror", **FIT))
    for data, pairs in (("merfish", merfish), ("axolotl", axolotl)):
        for problem in pairs:
            measure(data, replace(problem, source_mass=None))
            measure(data, problem)
    measure("repeated", repeated(merfish[0]))


if __name__ == "__main__":
    main()
