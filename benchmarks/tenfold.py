"""The coupling at 900,000 cells a slice against 90,000, on two Ray actors."""

from benchmarks.measure import CORES, record
from benchmarks.solvers import WARM_UP_CELLS, figures, on_actors
from benchmarks.tissues import pair_job, state_files
from tpdate_dist.cluster.embedded import embedded_ray
from tpdate_dist.cluster.ray_team import seats

SIZES = (90_000, 900_000)


def main() -> None:
    for cells in SIZES:
        state_files(cells)
    with embedded_ray(CORES), seats(CORES) as members:
        on_actors(members, pair_job(WARM_UP_CELLS))
        for cells in SIZES:
            record("tenfold", cells=cells, **figures(*on_actors(members, pair_job(cells))))


if __name__ == "__main__":
    main()
