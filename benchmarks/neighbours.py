"""The paper's study of K, at 10,000 cells: time, memory, edges and cost above the optimum."""

from benchmarks.measure import record
from benchmarks.plots import plot_neighbours
from benchmarks.solvers import figures, in_threads, kinetic_cost, warm_threads
from benchmarks.tissues import pair_job, weighted
from tpdate_dist.metrics.transport import transport

CELLS = 10_000
# In order of memory, as the process keeps some of what it has once used.
CASES = [("default", k) for k in (4, 8, 16, 32, 64)] + [
    ("paper", k) for k in (64, 128, 256, 512, 1024)
]


def main() -> None:
    warm_threads()
    warm_threads(paper=True)
    source, target = weighted(CELLS)
    best = transport(source, target, tolerance=1e-4).cost
    for solver, k in CASES:
        job = pair_job(CELLS, lam=0, neighbours=k, paper=solver == "paper")
        used, convergence, plan = in_threads(job)
        above = kinetic_cost(plan, source, target) / best - 1
        record("neighbours", solver=solver, k=k, above=above, **figures(used, convergence))
    plot_neighbours()


if __name__ == "__main__":
    main()
