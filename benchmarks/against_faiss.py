"""The search for edges on real features: our screened scan beside faiss's indexes.

Each finds the 16 best columns for a sample of the rows, on one thread, in the vectors that the
solver itself would search. faiss probes more lists until it has our recall. Only rows are timed. In
a solve, our scan finds the columns' best in the same pass, where faiss would need a second index.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import faiss
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measure import record
from benchmarks.spectrum import denser, sections
from tpdate_dist.coupling.frank_wolfe.sparse import SparseProgram
from tpdate_dist.coupling.frank_wolfe.sparse_shard import SparseShard
from tpdate_dist.coupling.gradient.low_rank import choose_grid
from tpdate_dist.coupling.multiscale.levels import WarmStart, build_levels
from tpdate_dist.coupling.options import SolverOptions
from tpdate_dist.coupling.parallel import SoloGroup, ThreadShardPool
from tpdate_dist.coupling.pricing.scan import Panels, best_partners, scan
from tpdate_dist.coupling.pricing.screening import Screen
from tpdate_dist.coupling.problem import Problem
from tpdate_dist.coupling.solve import Solver
from tpdate_dist.numerics.arrays import Floats, Ints

SIZES = (270_000, 900_000)
K, BEST, RECALL = 16, 8, 0.997  # As in a default solve, recall counts the best 8 of the 16.
RUNS, RUN = 5, 960  # The sample is runs of like rows, which both searches take faster than others.
START_CELLS = 80_000  # The potentials are extended from the first level with more cells than this.
GIVE_UP = 10  # An index gets no more probes once it takes this many times as long as ours.


class Solved(Exception):
    """Carries a warm start out of a solve that need go no further."""


def entered(problem: Problem) -> SparseShard:
    """A shard with all the rows, as it is just before the first pricing of the whole slices."""
    options, levels = SolverOptions(), build_levels(problem, seed=0)

    def stop(start: WarmStart) -> None:
        if len(start.f) > START_CELLS or start.solved == len(levels) - 2:
            raise Solved(start)

    shard = SparseShard(problem, SoloGroup())
    pool = ThreadShardPool(lambda group: shard, 1)
    try:
        Solver(problem, options, pool, checkpoint=stop).run()
    except Solved as solved:
        (start,) = solved.args
    program = SparseProgram(problem, levels[-1], choose_grid(problem), pool, options, print)
    program.enter(start, levels[start.solved])
    return shard


def as_points(u: Floats, v: Floats) -> tuple[Floats, Floats]:
    """Points whose nearest neighbours are the largest scores, as faiss's clustering needs.

    ⟨u, v⟩ + g = h − ‖u − v‖² / 2 + a term of the row, where h = g + ‖v‖² / 2. The linear trend of h
    moves the rows, and one more coordinate holds the rest of it.
    """
    h = v[:, -1] + np.einsum("ij,ij->i", v[:, :-2], v[:, :-2]) / 2
    trend = np.linalg.lstsq(v[::50, :-1].astype(float), h[::50], rcond=1e-6)[0].astype("f4")
    rest, padding = h - v[:, :-1] @ trend, (1 - u.shape[1]) % 4
    queries = np.pad(u[:, :-2] + trend[:-1], [(0, 0), (0, padding + 1)])
    base = np.column_stack([v[:, :-2], np.sqrt(2 * (rest.max() - rest))])
    return queries, np.pad(base, [(0, 0), (0, padding)])


def timed(function: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    start = time.process_time()
    result = function(*args)
    return time.process_time() - start, result


def recall(found: Ints, exact: Ints) -> float:
    return float((exact[:, :, None] == found[:, None, :]).any(axis=2).mean())


def indexes(base: Floats) -> dict[str, Callable[[], Any]]:
    """Makers of three inverted files, which share one clustering."""
    dims, lists, l2 = base.shape[1], int(2 * len(base) ** 0.5), faiss.METRIC_L2
    centres, bytes8 = faiss.IndexFlatL2(dims), faiss.ScalarQuantizer.QT_8bit

    def filled(index: Any) -> Any:
        index.train(base[:: max(1, len(base) // (40 * lists))])
        index.add(base)
        return index

    def fast_scan() -> Any:
        index = faiss.IndexIVFPQFastScan(centres, dims, lists, dims // 2, 4)
        index.by_residual = True
        refined = faiss.IndexRefineFlat(index)
        refined.k_factor = 8
        return filled(refined)

    return {
        "IVF, flat": lambda: filled(faiss.IndexIVFFlat(centres, dims, lists)),
        "IVF, SQ8": lambda: filled(faiss.IndexIVFScalarQuantizer(centres, dims, lists, bytes8, l2)),
        "IVF, PQ fast scan, refined": fast_scan,
    }


def compare(problem: Problem) -> None:
    shard, cells = entered(problem), problem.shape[0]
    z_max, v, blocks = shard.pricing(RECALL, K).z_max, shard.v, shard.level.target.blocks
    starts = (np.arange(RUNS) + 0.5) * cells / RUNS
    u = shard.u[(starts.astype(int)[:, None] + np.arange(RUN)).ravel()]
    exact = best_partners(u, v, BEST).partners
    say = partial(record, "against_faiss", cells=cells, rows_timed=len(u))

    built, (panels, screen) = timed(
        lambda: (Panels.pack(v, blocks), Screen.of(v, blocks, SoloGroup()))
    )
    ours, (found, _) = timed(scan, u, panels, K, 0, partial(screen.within, z_max=z_max))
    wanted = recall(found.partners, exact)
    say(index="ours", build_seconds=built, seconds=ours, recall=wanted)

    queries, base = as_points(u, v)
    for name, make in indexes(base).items():
        built, index = timed(make)
        probes, seconds, reached = 12, 0.0, 0.0
        while reached < wanted and seconds < GIVE_UP * ours and probes < len(base) ** 0.5:
            probes = faiss.extract_index_ivf(index).nprobe = int(1.5 * probes)
            seconds, (_, found) = timed(index.search, queries, K)
            reached = recall(found, exact)
            say(index=name, probes=probes, build_seconds=built, seconds=seconds, recall=reached)

    # `--preset paper` wants the exact 64 nearest neighbours in expression.
    x, y = problem.source[:RUN, :-2].copy(), problem.target[:, :-2].copy()
    say(index="exact, faiss", rows_timed=RUN, seconds=timed(faiss.knn, x, y, 64)[0])
    x, y = np.c_[x, np.ones(RUN, "f4")], np.c_[y, -np.sum(y**2, axis=1) / 2]
    say(index="exact, ours", rows_timed=RUN, seconds=timed(best_partners, x, y, 64)[0])


def main() -> None:
    (measured, lagrangian), rng = sections(), np.random.default_rng(0)
    for cells in list(map(int, sys.argv[1:])) or SIZES:
        with threadpool_limits(1):
            compare(Problem(*(denser(states, cells, rng) for states in measured[:2]), lagrangian))


if __name__ == "__main__":
    main()
