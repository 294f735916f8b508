"""How much of each method's plan follows the true lineage of tracked C. elegans embryos."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise

import numpy as np
from anndata import AnnData, read_h5ad
from scipy.spatial.distance import cdist
from scipy.stats import t as student

import tpdate_dist as tpd
from benchmarks.measure import record
from benchmarks.real_data import required
from tpdate_dist.numerics.arrays import Bools, Floats
from tpdate_dist.runs.run import Run

# Only the plans are scored, so the flow is hardly trained.
COMMON = {"features": "X", "spatial_key": "spatial3d", "label_key": "founder", "steps": 1}
QUIET = {"engine": "local", "tracking_uri": "none", "quiet": True}
METHODS = {
    "tpdate": {},
    "ot-cfm": {"method": "ot-cfm"},
    "position alone": {"method": "ot-cfm", "modalities": {"features": (1e-9, 0)}},
}
# A cell's name starts with that of its founder, which it keeps. Z2 and Z3 are the daughters of P4.
FOUNDERS = {name: [name] for name in ("AB", "MS", "E", "C", "D", "P4")}
KNOWN = {
    "": {},
    " with growth": {"growth": True},
    " with growth and founders": {"growth": True, "allowed_transitions": FOUNDERS},
}


def related(embryo: AnnData) -> list[Bools]:
    """For each pair of neighbouring times, which later cell is which earlier one or its descendant.

    A descendant's name in obs['cell'] starts with its ancestor's.
    """
    names = [obs["cell"].to_numpy(str) for _, obs in embryo.obs.groupby("time")]
    return [np.char.startswith(later, earlier[:, None]) for earlier, later in pairwise(names)]


def nearest_parents(run: Run, table: Mapping[str, list[str]]) -> Iterator[Floats]:
    """Plans that give each later cell the nearest earlier one that the `table` allows.

    The positions are those after the run's own alignment.
    """
    columns = run.slices.modalities["spatial"]
    positions = [run.states(k)[:, columns] for k in range(len(run.slices.fitted))]
    founders = [np.array(piece.labels()["founder"]) for piece in run.slices.fitted]
    for (earlier, later), (own, other) in zip(pairwise(positions), pairwise(founders), strict=True):
        allowed = [np.isin(other, table.get(name, other)) for name in own]
        parents = np.where(allowed, cdist(earlier, later), np.inf).argmin(axis=0)
        yield np.eye(len(earlier))[:, parents] / len(later)


def margin(values: Floats) -> float:
    """Half the 95% interval of the mean, by Student's t."""
    return float(student.ppf(0.975, len(values) - 1) * values.std(ddof=1) / np.sqrt(len(values)))


def measure(name: str, embryo: AnnData) -> None:
    truths, cells = related(embryo), embryo.obs["cell"].astype(str)
    embryo.obs["founder"] = cells.str.extract("^(AB|MS|E|C|D)", expand=False).fillna("P4")

    def true_shares(plans: Iterable[Floats]) -> Floats:
        return np.array([plan[truth].sum() for plan, truth in zip(plans, truths, strict=True)])

    shares = {"chance": np.array([truth.mean() for truth in truths])}
    for suffix, known in KNOWN.items():
        for method, options in METHODS.items():
            model = tpd.fit(embryo, **COMMON | QUIET | options | known)
            plans = (model.coupling(*times).toarray() for times in pairwise(model.times))
            shares[method + suffix] = true_shares(plans)
    run = Run.load(model.path)
    shares["nearest neighbour"] = true_shares(nearest_parents(run, {}))
    shares["nearest neighbour with founders"] = true_shares(nearest_parents(run, FOUNDERS))

    for method, own in shares.items():
        figures = {"true_lineage": own.mean(), "margin": margin(own)}
        for key, ours in (("default", "tpdate"), ("growth", "tpdate with growth")):
            gain = own - shares[ours]
            figures |= {
                f"above_{key}": gain.mean(),
                f"above_{key}_margin": margin(gain),
                f"pairs_above_{key}": int((gain > 0).sum()),
            }
        record("lineage", embryo=name, method=method, pairs=len(own), **figures)


def main() -> None:
    measure("worm", read_h5ad(required("worm/embryo.h5ad")))
    composite = read_h5ad(required("worm_reporters/embryo.h5ad"))
    composite.X = np.log1p(composite.X / 1000)
    measure("worm_reporters", composite)


if __name__ == "__main__":
    main()
