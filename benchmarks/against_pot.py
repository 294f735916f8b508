"""The coupling beside POT's dense solvers, on the same cores and the same objectives."""

from dataclasses import replace

import numpy as np
import ot
from scipy.sparse import csr_array

from benchmarks.measure import record, usage
from benchmarks.solvers import figures, in_threads, kinetic_cost, warm_threads
from benchmarks.tissues import FEATURES, POSITIONS, pair_job, weighted
from tpdate_dist.lagrangians import Kinetic, Separated
from tpdate_dist.lagrangians.gromov import StaticFusion

LAM = 16.0


def against_emd(cells: int) -> None:
    source, target = weighted(cells)
    used, convergence, plan = in_threads(pair_job(cells))
    cost = kinetic_cost(plan, source, target)
    record("emd", solver="tpdate", cost=cost, **figures(used, convergence))
    with usage() as used:
        best = ot.emd2([], [], ot.dist(source, target).astype(float), numItermax=10**9)
    record("emd", solver="ot.emd", cost=float(best), **vars(used))


def against_fused_gromov(cells: int) -> None:
    """Both minimise ⟨C, Γ⟩ + λ GW(Γ), with η = 1. TP-DATE's own action is timed beside them."""
    source, target = (side.astype(float) for side in weighted(cells, eta=1.0))
    job = pair_job(cells, eta=1.0, lam=LAM)
    used, convergence, _ = in_threads(job)
    record("fgw", solver="tpdate, dynamic fusion", **figures(used, convergence))
    static = Separated([(FEATURES, Kinetic(1.0)), (POSITIONS, StaticFusion(1.0, LAM))])
    ours, convergence, plan = in_threads(replace(job, lagrangian=static))

    with usage() as theirs:
        within = [ot.dist(side[:, POSITIONS], metric="euclidean") for side in (source, target)]
        dense, log = ot.gromov.fused_gromov_wasserstein(
            ot.dist(source, target),
            *within,
            alpha=LAM / (1 + LAM),
            max_iter=10**4,
            numItermaxEmd=10**9,
            tol_rel=1e-6,
            log=True,
        )

    def objective(plan: csr_array) -> float:
        cross = np.sum((plan.T @ within[0]).T * (plan @ within[1]))
        distortion = np.mean(within[0] ** 2) + np.mean(within[1] ** 2) - 2 * cross
        return kinetic_cost(plan, source, target) + LAM * float(distortion)

    record("fgw", solver="tpdate", cost=objective(plan), **figures(ours, convergence))
    rounds = len(log["loss"]) - 1
    record("fgw", solver="POT", cost=objective(csr_array(dense)), rounds=rounds, **vars(theirs))


if __name__ == "__main__":
    warm_threads()
    against_emd(10_000)
    against_fused_gromov(5000)
