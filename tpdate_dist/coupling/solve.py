"""The multiscale solve: from a small dense problem, level by level, to the plan of all cells."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array
from threadpoolctl import threadpool_limits

from tpdate_dist.coupling.frank_wolfe.dense import DenseProgram
from tpdate_dist.coupling.frank_wolfe.loop import Outcome, Program, frank_wolfe
from tpdate_dist.coupling.frank_wolfe.paper import PaperProgram, PaperShard
from tpdate_dist.coupling.frank_wolfe.shard import Shard, SinkhornPass
from tpdate_dist.coupling.frank_wolfe.sparse import EPSILON_PER_SPREAD, SparseProgram
from tpdate_dist.coupling.frank_wolfe.sparse_shard import SparseShard
from tpdate_dist.coupling.frank_wolfe.starts import best_start
from tpdate_dist.coupling.gradient.low_rank import choose_grid, regret
from tpdate_dist.coupling.multiscale.levels import build_levels, checksum
from tpdate_dist.coupling.multiscale.warm_start import WarmStart
from tpdate_dist.coupling.options import SolverOptions
from tpdate_dist.coupling.parallel import ShardPool, ThreadShardPool
from tpdate_dist.coupling.problem import Problem
from tpdate_dist.coupling.result import Convergence, assemble
from tpdate_dist.interface.progress import Progress, Update, ignore

_DRIVER_CELLS = 4000  # A level this small is solved sooner here than sent to the shards.
_COARSE_SLACK = 3.0  # On the tolerance of a level that only has to warm-start the next.
_DENSE_MARGIN = 10  # Dense rounds are cheap, and the later levels mostly inherit their result.
# An error of the gradient enters the gap to second order, so it may be so many allowed gaps. And
# it does not enter at all while it is a small share of the spread of a row's best reduced costs.
_HARMLESS_GAPS, _HARMLESS_SPREAD = 20, 0.02
# A level's passes are not known beforehand. So many fill half of its share of the progress bar.
_USUAL_PASSES, _USUAL_PAPER_PASSES = 4, 15

_OnLevel = DenseProgram | SparseProgram


def shard_class(options: SolverOptions) -> type[Shard]:
    return PaperShard if options.paper else SparseShard


def couple(
    problem: Problem, options: SolverOptions, *, shards: int = 1, progress: Progress = ignore
) -> tuple[csr_array, Convergence]:
    """Solve in this process, with one thread for each shard."""
    pool = ThreadShardPool(partial(shard_class(options), problem), shards)
    with threadpool_limits(1):
        convergence = Solver(problem, options, pool, progress).run()
    return assemble(pool.call("part"), problem.shape), convergence


@dataclass
class Solver:
    """Drives the shards of `pool`, which hold the plan when `run` returns.

    `checkpoint` is given what `run` can resume from, with any number of shards. The caller limits
    BLAS to one thread: that is a setting of the process, in which solves may run side by side.
    """

    problem: Problem
    options: SolverOptions
    pool: ShardPool
    progress: Progress = ignore
    checkpoint: Callable[[WarmStart], None] | None = None

    def run(self, resume: WarmStart | None = None) -> Convergence:
        self._objectives = [] if resume is None else list(resume.objectives)
        self._cells = [] if resume is None else list(resume.cells)
        self._figures: dict[str, float] = {}
        self._share, self._passes = (0.0, 1.0), 0
        paper = self.options.paper
        outcome, bound, error = self._paper() if paper else self._multiscale(resume)
        row_error, column_error = self.pool.call("marginal_errors")[0]
        self.progress(Update("couple", 1, 1, self._figures | {"marginal_error": column_error}))
        return Convergence(
            reason=outcome.reason,
            objectives=tuple(map(float, self._objectives)),
            cells=tuple(map(int, self._cells)),
            gap=float(outcome.gap),
            bound=bound,
            row_error=row_error,
            column_error=column_error,
            edges=sum(self.pool.call("edge_count")),
            gradient_error=error / self.problem.gap_scale(self._objectives[-1]),
        )

    def _paper(self) -> tuple[Outcome, str, float]:
        program = PaperProgram(self.problem, self.pool, self.options, self._after_pass)
        return self._descend(program, len(self.problem.source), self.options), "support", 0.0

    def _multiscale(self, start: WarmStart | None) -> tuple[Outcome, str, float]:
        problem, options = self.problem, self.options
        self._levels = levels = build_levels(problem, options.seed)
        self._grid = grid = choose_grid(problem)
        self._layout = checksum(levels[-1])
        if start is None or start.layout != self._layout:
            coarsest = levels[0].source.cells, levels[0].target.cells
            guess = best_start(problem, *coarsest, grid, options)
            dense = DenseProgram(problem, *coarsest, grid, options.tolerance, options.seed, guess)
            strict = replace(options, tolerance=options.tolerance / _DENSE_MARGIN)
            outcome = self._descend(dense, len(coarsest[0]), strict)
            if len(levels) == 1:
                self.pool.call("adopt", *coarsest, dense.plan)
                if outcome.gap <= options.tolerance:
                    outcome = replace(outcome, reason="converged")
                return self._check_gradient(outcome, dense), "exact", dense.gradient_error
            allowed = options.tolerance * problem.gap_scale(dense.objective)
            start = self._warm_start(dense, max(EPSILON_PER_SPREAD * dense.spread, allowed), 0, 1)

        work = np.cumsum([0] + [sum(level.shape) for level in levels])
        stiff = False
        while True:
            index = start.into
            self._share, self._passes = (work[index] / work[-1], work[index + 1] / work[-1]), 0
            program, outcome = self._refine(start, stiff)
            stiff = program.stiff
            if index == len(levels) - 1:
                bound = "exact" if program.exact_bound else "sampled"
                return self._check_gradient(outcome, program), bound, program.gradient_error
            start = self._warm_start(program, program.epsilon, index, index + 1)

    def _check_gradient(self, outcome: Outcome, program: _OnLevel) -> Outcome:
        allowed = self.options.tolerance * self.problem.gap_scale(program.objective)
        harmless = max(_HARMLESS_GAPS * allowed, _HARMLESS_SPREAD * program.spread)
        if program.gradient_error <= harmless or outcome.reason != "converged":
            return outcome
        # Without a kinetic cost all cells can drift together, which no sample of them would show.
        problem, tolerance = self.problem, self.options.tolerance
        held = all(problem.eta[term.columns].any() for term in problem.interacting)
        if held and regret(problem, self._grid, program.atoms(), tolerance) <= allowed:
            return outcome
        return replace(outcome, reason="inexact gradient")

    def _refine(self, start: WarmStart, stiff: bool) -> tuple[SparseProgram, Outcome]:
        index, options, pool = start.into, self.options, self.pool
        level = self._levels[index]
        if index < len(self._levels) - 1:
            options = replace(options, tolerance=_COARSE_SLACK * options.tolerance)
            if max(level.shape) <= _DRIVER_CELLS:
                pool = ThreadShardPool(partial(SparseShard, self.problem), 1)

        def after_pass(solved: SinkhornPass) -> None:
            self._after_pass(solved)
            if self.checkpoint and pool is self.pool and not solved.blocked:
                self.checkpoint(self._warm_start(own, own.epsilon, index, index))

        program = SparseProgram(self.problem, level, self._grid, pool, options, after_pass, stiff)
        # A cycle would keep the shards of every pair of a series until the garbage is collected.
        own = weakref.proxy(program)
        program.enter(start, self._levels[start.solved])
        return program, self._descend(program, level.shape[0], options)

    def _descend(self, program: Program, cells: int, options: SolverOptions) -> Outcome:
        def after_round(objective: float, gap: float) -> None:
            self._objectives.append(objective)
            self._cells.append(cells)
            self._figures |= {"objective": objective, "gap": gap}

        return frank_wolfe(
            program,
            tolerance=options.tolerance,
            rounds=options.max_rounds,
            fixed_steps=options.paper,
            after_round=after_round,
        )

    def _after_pass(self, solved: SinkhornPass) -> None:
        self._passes += 1
        self._figures["marginal_error"] = solved.error
        start, stop = self._share
        usual = _USUAL_PAPER_PASSES if self.options.paper else _USUAL_PASSES
        done = start + (stop - start) * self._passes / (self._passes + usual)
        self.progress(Update("couple", float(done), 1, dict(self._figures)))

    def _warm_start(self, program: _OnLevel, epsilon: float, level: int, into: int) -> WarmStart:
        (f, g), atoms = program.potentials(), program.atoms()
        sample = atoms.rows, atoms.cols, atoms.weights
        objectives, cells = np.array(self._objectives), np.array(self._cells)
        return WarmStart(self._layout, level, into, f, g, *sample, epsilon, objectives, cells)
