"""A whole solve: from a small dense problem, level by level, to the plan between all cells."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array
from threadpoolctl import threadpool_limits

from tpdate_dist.arrays import Floats
from tpdate_dist.coupling.dense import DenseProgram
from tpdate_dist.coupling.entries import assemble
from tpdate_dist.coupling.frank_wolfe import Outcome, Program, frank_wolfe
from tpdate_dist.coupling.gradient import choose_grid
from tpdate_dist.coupling.handover import Handover
from tpdate_dist.coupling.levels import build_levels, checksum
from tpdate_dist.coupling.options import SolverOptions
from tpdate_dist.coupling.paper import PaperProgram, PaperShard
from tpdate_dist.coupling.problem import Atoms, Problem
from tpdate_dist.coupling.result import Convergence
from tpdate_dist.coupling.search_shard import SearchShard
from tpdate_dist.coupling.shard import Shard, Solved
from tpdate_dist.coupling.sparse import SparseProgram
from tpdate_dist.coupling.starts import best_start
from tpdate_dist.coupling.team import LocalTeam, Team
from tpdate_dist.progress import Progress, Update, ignore

# A sample this small is solved sooner here than sent to the shards.
_DRIVER_CELLS = 4000
# A sample only has to give the next level a start.
_SAMPLE_SLACK = 3.0


def shard_class(options: SolverOptions) -> type[Shard]:
    return PaperShard if options.paper else SearchShard


def couple(
    problem: Problem, options: SolverOptions, *, shards: int = 1, progress: Progress = ignore
) -> tuple[csr_array, Convergence]:
    """Solve in this process, with one thread for each shard."""
    team = LocalTeam(partial(shard_class(options), problem), shards)
    convergence = Solve(problem, options, team, progress).run()
    return assemble(team.call("part"), problem.shape), convergence


@dataclass
class Solve:
    """Drives the shards of `team`, which hold the plan when `run` returns.

    `checkpoint` is given what `run` can carry on from, with any number of shards.
    """

    problem: Problem
    options: SolverOptions
    team: Team
    progress: Progress = ignore
    checkpoint: Callable[[Handover], None] | None = None

    def run(self, resume: Handover | None = None) -> Convergence:
        self._objectives = [] if resume is None else list(resume.objectives)
        self._cells = [] if resume is None else list(resume.cells)
        self._figures: dict[str, float] = {}
        self._share, self._passes = (0.0, 1.0), 0
        with threadpool_limits(1):
            outcome, bound, error = self._paper() if self.options.paper else self._ladder(resume)
        row_error, column_error = self.team.call("marginal_errors")[0]
        self.progress(Update("couple", 1, 1, self._figures | {"marginal_error": column_error}))
        return Convergence(
            reason=outcome.reason,
            objectives=tuple(map(float, self._objectives)),
            cells=tuple(map(int, self._cells)),
            gap=float(outcome.gap),
            bound=bound,
            row_error=row_error,
            column_error=column_error,
            edges=sum(self.team.call("edge_count")),
            gradient_error=error / self.problem.size(self._objectives[-1]),
        )

    def _paper(self) -> tuple[Outcome, str, float]:
        program = PaperProgram(self.problem, self.team, self.options, self._after_pass)
        return self._descend(program, len(self.problem.source), self.options), "support", 0.0

    def _ladder(self, handover: Handover | None) -> tuple[Outcome, str, float]:
        problem, options = self.problem, self.options
        self._levels = levels = build_levels(problem, options.seed)
        self._grid = choose_grid(problem)
        self._layout = checksum(levels[-1])
        if handover is None or handover.layout != self._layout:
            coarsest = levels[0].source.cells, levels[0].target.cells
            start = best_start(problem, *coarsest, self._grid, options)
            dense = DenseProgram(
                problem, *coarsest, self._grid, options.tolerance, options.seed, start
            )
            # Rounds are cheap here, and the later levels mostly inherit their result.
            strict = replace(options, tolerance=options.tolerance / 10)
            outcome = self._descend(dense, len(coarsest[0]), strict)
            if len(levels) == 1:
                self.team.call("adopt", *coarsest, dense.plan)
                if outcome.gap <= options.tolerance:
                    outcome = replace(outcome, reason="converged")
                return self._doubted(outcome, dense), "exact", dense.gradient_error
            handover = self._leave_dense(dense)

        work = np.cumsum([0] + [sum(level.shape) for level in levels])
        while True:
            index = handover.into
            self._share, self._passes = (work[index] / work[-1], work[index + 1] / work[-1]), 0
            program, outcome = self._refine(handover)
            if index == len(levels) - 1:
                bound = "exact" if program.exact_bound else "sampled"
                return self._doubted(outcome, program), bound, program.gradient_error
            handover = self._hand_over(program, index, index + 1)

    def _doubted(self, outcome: Outcome, program: DenseProgram | SparseProgram) -> Outcome:
        """An error of the gradient enters the gap to second order, and not at all while it is
        small beside the differences between a row's best edges."""
        allowed = self.options.tolerance * self.problem.size(program.objective)
        rough = program.gradient_error > max(20 * allowed, 0.02 * program.depth)
        doubtful = rough and outcome.reason == "converged"
        return replace(outcome, reason="inexact gradient") if doubtful else outcome

    def _refine(self, handover: Handover) -> tuple[SparseProgram, Outcome]:
        index, options, team = handover.into, self.options, self.team
        level = self._levels[index]
        if index < len(self._levels) - 1:
            options = replace(options, tolerance=_SAMPLE_SLACK * options.tolerance)
            if max(level.shape) <= _DRIVER_CELLS:
                team = LocalTeam(partial(SearchShard, self.problem), 1)

        def after_pass(solved: Solved) -> None:
            self._after_pass(solved)
            if self.checkpoint and team is self.team and not solved.balance.blocked:
                self.checkpoint(self._hand_over(program, index, index))

        program = SparseProgram(self.problem, level, self._grid, team, options, after_pass)
        program.start(handover, self._levels[handover.solved])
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

    def _after_pass(self, solved: Solved) -> None:
        """The passes that a level needs are not known beforehand, so its bar slows as it fills."""
        self._passes += 1
        self._figures["marginal_error"] = solved.balance.error
        start, stop = self._share
        done = stop - (stop - start) * (0.95 if self.options.paper else 0.6) ** self._passes
        self.progress(Update("couple", float(done), 1, dict(self._figures)))

    def _leave_dense(self, dense: DenseProgram) -> Handover:
        allowed = self.options.tolerance * self.problem.size(dense.objective)
        epsilon = max(0.15 * dense.depth, allowed)
        return self._pack(0, 1, dense.potentials(), dense.atoms(), epsilon)

    def _hand_over(self, program: SparseProgram, solved: int, into: int) -> Handover:
        return self._pack(solved, into, program.potentials(), program.atoms, program.epsilon)

    def _pack(
        self, solved: int, into: int, duals: tuple[Floats, Floats], atoms: Atoms, epsilon: float
    ) -> Handover:
        sample = atoms.rows, atoms.cols, atoms.weights
        objectives, cells = np.array(self._objectives), np.array(self._cells)
        f, g = duals
        return Handover(self._layout, solved, into, f, g, *sample, epsilon, objectives, cells)
