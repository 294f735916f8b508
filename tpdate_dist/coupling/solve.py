"""The whole solve: Frank-Wolfe on a small sample of the cells, and then on ever larger ones."""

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
from tpdate_dist.coupling.frank_wolfe.sparse import SparseProgram
from tpdate_dist.coupling.frank_wolfe.sparse_shard import SparseShard
from tpdate_dist.coupling.frank_wolfe.starts import best_start
from tpdate_dist.coupling.gradient.low_rank import choose_grid, regret
from tpdate_dist.coupling.multiscale.levels import WarmStart, build_levels
from tpdate_dist.coupling.options import SolverOptions
from tpdate_dist.coupling.parallel import ShardPool, ThreadShardPool
from tpdate_dist.coupling.problem import Problem
from tpdate_dist.coupling.result import Convergence, assemble
from tpdate_dist.interface.progress import Progress, Update, ignore

_DRIVER_CELLS = 4000  # A level this small is solved sooner here than sent to the shards.
_COARSE_SLACK = 3.0  # A level that only starts the next one may have this multiple of the gap.
# The dense level is solved this many times more exactly than asked. Its rounds are cheap, and the
# finer levels stay in the local minimum that it finds.
_DENSE_MARGIN = 10
# An error in the gradient is harmless below 20 times the allowed gap, because it enters the gap
# only to second order. It is also harmless below 2% of the spread between a row's best reduced
# costs, because it then leaves their order as it is.
_HARMLESS_GAPS, _HARMLESS_SPREAD = 20, 0.02
# The number of Sinkhorn passes is not known in advance. A level's part of the progress bar is half
# full after the usual number.
_USUAL_PASSES, _USUAL_PAPER_PASSES = 4, 15

_LevelProgram = DenseProgram | SparseProgram


def shard_class(options: SolverOptions) -> type[Shard]:
    return PaperShard if options.paper else SparseShard


def couple(
    problem: Problem, options: SolverOptions, *, shards: int = 1, progress: Progress = ignore
) -> tuple[csr_array, Convergence]:
    """Minimise Q(Γ) = Σ A_ij,kl Γ_ij Γ_kl in this process (the paper's Appendix B.8).

    Parameters
    ----------
    problem
        The n source cells, the m target cells, their masses and the action A.
    options
        How exact the plan must be, and which solver seeks it.
    shards
        The number of threads, each of which owns some of the rows.
    progress
        Is told of every Sinkhorn pass.

    Returns
    -------
    The sparse plan Γ (n, m), whose entries sum to 1, and the record of its convergence.
    """
    pool = ThreadShardPool(partial(shard_class(options), problem), shards)
    with threadpool_limits(1):
        convergence = Solver(problem, options, pool, progress).run()
    return assemble(pool.call("part"), problem.shape), convergence


@dataclass
class Solver:
    """Steers the shards of `pool`, which hold the plan when `run` returns.

    `checkpoint` is given states from which `run` can resume, with any number of shards. The caller
    limits BLAS to one thread, because that setting is shared by all solves in the process.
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
        self._bar, self._passes = (0.0, 1.0), 0
        if self.options.paper:
            paper = PaperProgram(self.problem, self.pool, self.options, self._after_pass)
            outcome = self._descend(paper, len(self.problem.source), self.options.tolerance)
            bound, error = "support", 0.0
        else:
            program, outcome = self._coarse_to_fine(resume)
            if outcome.reason == "converged" and not self._trusts_gradient(program):
                outcome = Outcome("inexact gradient", outcome.gap)
            bound, error = "exact" if program.exact_bound else "sampled", program.gradient.error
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

    def _coarse_to_fine(self, start: WarmStart | None) -> tuple[_LevelProgram, Outcome]:
        """Solve the coarsest level densely, and each finer one from the potentials of the last."""
        problem, options = self.problem, self.options
        self._levels = levels = build_levels(problem, options.seed)
        self._grid = grid = choose_grid(problem)
        self._layout = levels[-1].checksum()
        if start is None or start.layout != self._layout:
            coarsest = levels[0].source.cells, levels[0].target.cells
            guess = best_start(problem, *coarsest, grid, options)
            dense = DenseProgram(problem, *coarsest, grid, options, guess)
            outcome = self._descend(dense, len(coarsest[0]), options.tolerance / _DENSE_MARGIN)
            if len(levels) == 1:
                self.pool.call("adopt", *coarsest, dense.plan)
                met = outcome.gap <= options.tolerance
                return dense, Outcome("converged", outcome.gap) if met else outcome
            start = self._warm_start(dense, 0, 1)

        work = np.cumsum([0] + [sum(level.shape) for level in levels])
        stiff = False
        while True:
            index = start.into
            self._bar, self._passes = (work[index] / work[-1], work[index + 1] / work[-1]), 0
            program, outcome = self._refine(start, stiff)
            if index == len(levels) - 1:
                return program, outcome
            start, stiff = self._warm_start(program, index, index + 1), program.stiff

    def _refine(self, start: WarmStart, stiff: bool) -> tuple[SparseProgram, Outcome]:
        """Solve the level that `start` leads into."""
        index, options, pool = start.into, self.options, self.pool
        level = self._levels[index]
        if index < len(self._levels) - 1:
            options = replace(options, tolerance=_COARSE_SLACK * options.tolerance)
            if max(level.shape) <= _DRIVER_CELLS:
                pool = ThreadShardPool(partial(SparseShard, self.problem), 1)

        def after_pass(program: SparseProgram, solved: SinkhornPass) -> None:
            self._after_pass(solved)
            if self.checkpoint and pool is self.pool and not solved.blocked:
                self.checkpoint(self._warm_start(program, index, index))

        program = SparseProgram(self.problem, level, self._grid, pool, options, after_pass, stiff)
        program.enter(start, self._levels[start.solved])
        return program, self._descend(program, level.shape[0], options.tolerance)

    def _descend(self, program: Program, cells: int, tolerance: float) -> Outcome:
        """Run Frank-Wolfe on a level of this many source cells, and record its rounds."""

        def after_round(objective: float, gap: float) -> None:
            self._objectives.append(objective)
            self._cells.append(cells)
            self._figures |= {"objective": objective, "gap": gap}

        rounds, fixed = self.options.max_rounds, self.options.paper
        return frank_wolfe(
            program, tolerance=tolerance, rounds=rounds, fixed_steps=fixed, after_round=after_round
        )

    def _trusts_gradient(self, program: _LevelProgram) -> bool:
        """Whether a small gap of the low-rank gradient shows a small gap of the true one."""
        problem, tolerance = self.problem, self.options.tolerance
        allowed = tolerance * problem.gap_scale(program.objective)
        harmless = max(_HARMLESS_GAPS * allowed, _HARMLESS_SPREAD * program.spread)
        if program.gradient.error <= harmless:
            return True
        # Without a kinetic cost all cells can drift together, which no sample of them would show.
        held = all(problem.eta[term.columns].any() for term in problem.interacting)
        return held and regret(problem, self._grid, program.atoms(), tolerance) <= allowed

    def _after_pass(self, solved: SinkhornPass) -> None:
        self._passes += 1
        self._figures["marginal_error"] = solved.error
        start, stop = self._bar
        usual = _USUAL_PAPER_PASSES if self.options.paper else _USUAL_PASSES
        done = start + (stop - start) * self._passes / (self._passes + usual)
        self.progress(Update("couple", float(done), 1, dict(self._figures)))

    def _warm_start(self, program: _LevelProgram, solved: int, into: int) -> WarmStart:
        history = np.array(self._objectives), np.array(self._cells)
        state = *program.potentials(), *program.atoms(), program.epsilon
        return WarmStart(self._layout, solved, into, *state, *history)
