"""The coupling at 90,000 cells on Ray actors, against one all-pairs product."""

from benchmarks.measure import CORES, all_pairs_product, record
from benchmarks.solvers import WARM_UP_CELLS, figures, on_actors
from benchmarks.tissues import pair_job, weighted
from tpdate_dist.cluster.embedded import embedded_ray
from tpdate_dist.cluster.ray_team import seats

CELLS = 90_000
CASES = {
    "default": (2, {}),
    "one actor": (1, {}),
    "quadratic": (2, {"eta": 1.0, "lam": 16.0}),
    "bound over all pairs": (2, {"certify": True}),
}


def main() -> None:
    product = all_pairs_product(*weighted(CELLS))
    record("coupling", case="all-pairs product", seconds=product)
    with embedded_ray(CORES), seats(CORES, alone=False) as members:
        on_actors(members, pair_job(WARM_UP_CELLS))
        for case, (actors, options) in CASES.items():
            used, convergence = on_actors(members[:actors], pair_job(CELLS, **options))
            shown = figures(used, convergence)
            record("coupling", case=case, products=used.seconds / product, **shown)


if __name__ == "__main__":
    main()
