"""The coupling on features with a real spectrum: two MERFISH sections, made denser."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

import tpdate_dist as tpd
from benchmarks.measure import CORES, all_pairs_product, record, usage
from benchmarks.real_data import required
from benchmarks.reproduce.merfish import files
from benchmarks.solvers import figures
from benchmarks.ties import FIT, problems
from tpdate_dist.coupling.options import SolverOptions
from tpdate_dist.coupling.solve import couple
from tpdate_dist.numerics.arrays import Floats

SIZES, NEIGHBOURS = (90_000, 270_000), 10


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


def main() -> None:
    model = tpd.fit(files(required("merfish")), time_key="slice_id", **FIT)
    measured, rng, product = problems(model)[0], np.random.default_rng(0), None
    for cells in SIZES:
        source, target = (denser(side, cells, rng) for side in (measured.source, measured.target))
        product = product or all_pairs_product(source, target)
        with usage() as used:
            problem = replace(measured, source=source, target=target, source_mass=None)
            solve = couple(problem, SolverOptions(), shards=CORES)[1]
        record("spectrum", cells=cells, products=used.seconds / product, **figures(used, solve))


if __name__ == "__main__":
    main()
