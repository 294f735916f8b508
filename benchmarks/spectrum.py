"""The coupling on features with a real spectrum: each pair of MERFISH sections, made denser."""

from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

import tpdate_dist as tpd
from benchmarks.measure import CORES, all_pairs_product, record, usage
from benchmarks.real_data import required
from benchmarks.reproduce.merfish import files
from benchmarks.solvers import figures
from tpdate_dist.coupling.options import SolverOptions
from tpdate_dist.coupling.problem import Problem
from tpdate_dist.coupling.solve import couple
from tpdate_dist.lagrangians import Lagrangian
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.pipeline.lagrangian import build
from tpdate_dist.runs.run import Run

SIZES, NEIGHBOURS = (90_000, 270_000), 10
FIT = {"steps": 1, "engine": "local", "tracking_uri": "none", "quiet": True}


def denser(states: Floats, cells: int, rng: np.random.Generator) -> Floats:
    """Each new cell lies near a measured one. It has the mean features of those most like that
    one, and a random mix of their deviations, which keeps the local covariance."""
    features, positions = states[:, :-2], states[:, -2:]
    alike = KDTree(features).query(features, NEIGHBOURS)[1]
    means, rows = features[alike].mean(axis=1), rng.integers(len(states), size=cells)
    drawn = means[rows]
    for others in alike[rows].T:
        drawn += rng.normal(0, NEIGHBOURS**-0.5, (cells, 1)) * (features[others] - means[rows])
    spacing = np.median(KDTree(positions).query(positions, [NEIGHBOURS])[0])
    return np.hstack([drawn, positions[rows] + rng.normal(0, spacing, (cells, 2))], dtype="f4")


def sections() -> tuple[list[Floats], Lagrangian]:
    """The three sections' states as a default fit makes them, and its Lagrangian."""
    model = tpd.fit(files(required("merfish")), time_key="slice_id", **FIT)
    run = Run.load(model.path)
    lagrangian = build(run.settings, run.coupled.summary["weights"], run.slices).coupling
    return [run.states(k) for k in range(len(model.times))], lagrangian


def main() -> None:
    (measured, lagrangian), rng, product = sections(), np.random.default_rng(0), None
    for cells in SIZES:
        made = [denser(states, cells, rng) for states in measured]
        product = product or all_pairs_product(*made[:2])
        for pair in combinations(range(len(made)), 2):
            problem = Problem(made[pair[0]], made[pair[1]], lagrangian)
            with usage() as used:
                solve = couple(problem, SolverOptions(), shards=CORES)[1]
            found = figures(used, solve)
            record("spectrum", cells=cells, pair=pair, products=used.seconds / product, **found)


if __name__ == "__main__":
    main()
