"""The coupling beside POT's dense solvers, on the same cores and the same objectives."""

import time
from dataclasses import replace

import numpy as np
import ot
from scipy.sparse import csr_array

from benchmarks.measure import Usage, record, usage
from benchmarks.solvers import figures, in_threads, kinetic_cost, warm_threads
from benchmarks.tissues import FEATURES, POSITIONS, pair_job, weighted, weights
from tpdate_dist.coupling.options import SolverOptions
from tpdate_dist.coupling.parallel import SoloGroup
from tpdate_dist.coupling.sinkhorn.rounding import round_plan
from tpdate_dist.lagrangians import Kinetic, Separated
from tpdate_dist.lagrangians.gromov import StaticFusion
from tpdate_dist.numerics.arrays import Floats

SWEEPS = 200  # Of Sinkhorn, between two looks at its plan.


def against_emd(cells: int) -> None:
    source, target = weighted(cells)
    used, convergence, plan = in_threads(pair_job(cells, lam=0))
    cost = kinetic_cost(plan, source, target)
    record("emd", solver="tpdate", cost=cost, **figures(used, convergence))
    with usage() as used:
        best = ot.emd2([], [], ot.dist(source, target).astype(float), numItermax=10**9)
    record("emd", solver="ot.emd", cost=float(best), **vars(used))
    for share in (0.005, 0.01):
        sinkhorn_to_our_gap(source, target, share * best, best, used.seconds)


def sinkhorn_to_our_gap(
    source: Floats, target: Floats, epsilon: float, best: float, limit: float
) -> None:
    """Until its rounded plan is within our tolerance, or the exact solver would have finished."""
    start = time.perf_counter()
    costs = ot.dist(source, target).astype(float)
    # Reduced, so that the kernel does not underflow in any row or column.
    kernel = costs - costs.min(axis=1, keepdims=True)
    kernel -= kernel.min(axis=0)
    a, b = (ot.unif(len(side)) for side in (source, target))
    seconds, cost, scalings = time.perf_counter() - start, np.inf, None
    while seconds < limit and cost > (1 + SolverOptions.tolerance) * best:
        start = time.perf_counter()
        options = {"numItermax": SWEEPS, "warmstart": scalings, "log": True, "warn": False}
        plan, log = ot.sinkhorn(a, b, kernel, epsilon, **options)
        seconds, scalings = seconds + time.perf_counter() - start, np.log([log["u"], log["v"]])
        kept = csr_array(np.where(plan > 1e-9 / len(a), plan, 0))
        cost = kinetic_cost(round_plan(kept, np.arange(len(a)), a, SoloGroup()), source, target)
    record("emd", solver="ot.sinkhorn", epsilon=epsilon, cost=cost, seconds=seconds)


def against_fused_gromov(cells: int) -> None:
    """Both minimise ⟨C, Γ⟩ + λ GW(Γ). TP-DATE's own action is timed beside them."""
    source, target = (side.astype(float) for side in weighted(cells))
    job, (eta, lam) = pair_job(cells), weights(cells)
    used, convergence, _ = in_threads(job)
    record("fgw", solver="tpdate, dynamic fusion", **figures(used, convergence))
    static = Separated([(FEATURES, Kinetic(1.0)), (POSITIONS, StaticFusion(eta, lam))])
    ours, convergence, plan = in_threads(replace(job, lagrangian=static))

    def by_pot(rounds: int) -> tuple[Usage, Floats, list[Floats], list[float]]:
        with usage() as used:
            places = (side[:, POSITIONS] / np.sqrt(eta) for side in (source, target))
            within = [ot.dist(side, metric="euclidean") for side in places]
            dense, log = ot.gromov.fused_gromov_wasserstein(
                ot.dist(source, target),
                *within,
                alpha=lam / (1 + lam),
                max_iter=rounds,
                numItermaxEmd=10**9,
                tol_rel=1e-6,
                log=True,
            )
        return used, dense, within, log["loss"]

    def objective(plan: csr_array) -> float:
        cross = np.sum((plan.T @ within[0]).T * (plan @ within[1]))
        distortion = np.mean(within[0] ** 2) + np.mean(within[1] ** 2) - 2 * cross
        return kinetic_cost(plan, source, target) + lam * float(distortion)

    theirs, dense, within, losses = by_pot(10**4)
    record("fgw", solver="tpdate", cost=objective(plan), **figures(ours, convergence))
    rounds = len(losses) - 1
    record("fgw", solver="POT", cost=objective(csr_array(dense)), rounds=rounds, **vars(theirs))
    # With hindsight, which no user has: the first round that came within our tolerance.
    rounds = int(np.argmax(np.array(losses) <= (1 + SolverOptions.tolerance) * losses[-1]))
    theirs, dense, *_ = by_pot(rounds)
    cost = objective(csr_array(dense))
    record("fgw", solver="POT to our gap", cost=cost, rounds=rounds, **vars(theirs))


if __name__ == "__main__":
    warm_threads()
    against_emd(10_000)
    against_fused_gromov(5000)
