"""How much of each method's plan follows the true lineage of a tracked C. elegans embryo."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
from anndata import AnnData, read_h5ad
from scipy.spatial import KDTree
from scipy.stats import t as student

import tpdate_dist as tpd
from benchmarks.measure import record
from benchmarks.real_data import required
from tpdate_dist.numerics.arrays import Bools, Floats
from tpdate_dist.runs.run import Run

# Only the plans are scored, so the flow is hardly trained.
COMMON = {"features": "X", "spatial_key": "spatial3d", "steps": 1}
QUIET = {"engine": "local", "tracking_uri": "none", "quiet": True}
METHODS = {
    "tpdate": {},
    "ot-cfm": {"method": "ot-cfm"},
    "position alone": {"method": "ot-cfm", "modalities": {"features": (1e-9, 0)}},
}


def related(embryo: AnnData) -> list[Bools]:
    """For each pair of neighbouring times, which later cell is which earlier one or its descendant.

    A descendant's name in obs['cell'] starts with its ancestor's.
    """
    names = [obs["cell"].to_numpy(str) for _, obs in embryo.obs.groupby("time")]
    return [np.char.startswith(later, earlier[:, None]) for earlier, later in pairwise(names)]


def nearest_parents(run: Run) -> Iterator[Floats]:
    """Plans that give each later cell the nearest earlier one, after the run's own alignment."""
    columns = run.slices.modalities["spatial"]
    positions = [run.states(k)[:, columns] for k in range(len(run.slices.fitted))]
    for earlier, later in pairwise(positions):
        yield np.eye(len(earlier))[:, KDTree(earlier).query(later)[1]] / len(later)


def margin(values: Floats) -> float:
    """Half the 95% interval of the mean, by Student's t."""
    return float(student.ppf(0.975, len(values) - 1) * values.std(ddof=1) / np.sqrt(len(values)))


def main() -> None:
    embryo = read_h5ad(required("worm/embryo.h5ad"))
    truths = related(embryo)

    def true_shares(plans: Iterable[Floats]) -> Floats:
        return np.array([plan[truth].sum() for plan, truth in zip(plans, truths, strict=True)])

    shares = {"chance": np.array([truth.mean() for truth in truths])}
    for growth in (False, True):
        for method, options in METHODS.items():
            model = tpd.fit(embryo, growth=growth, **COMMON, **QUIET, **options)
            plans = (model.coupling(*times).toarray() for times in pairwise(model.times))
            shares[method + " with growth" * growth] = true_shares(plans)
    shares["nearest neighbour"] = true_shares(nearest_parents(Run.load(model.path)))

    for method, own in shares.items():
        figures = {"true_lineage": own.mean(), "margin": margin(own)}
        for key, ours in (("default", "tpdate"), ("growth", "tpdate with growth")):
            gain = own - shares[ours]
            figures |= {
                f"above_{key}": gain.mean(),
                f"above_{key}_margin": margin(gain),
                f"pairs_above_{key}": int((gain > 0).sum()),
            }
        record("lineage", method=method, pairs=len(own), **figures)


if __name__ == "__main__":
    main()
