"""Where Frank-Wolfe starts on the coarsest level, which decides its local minimum."""

import numpy as np
from scipy.spatial.distance import cdist

from tpdate_dist.coupling.frank_wolfe.dense import DenseProgram, exact_plan
from tpdate_dist.coupling.frank_wolfe.loop import frank_wolfe
from tpdate_dist.coupling.gradient.interpolation import farthest_first
from tpdate_dist.coupling.gradient.low_rank import Grid
from tpdate_dist.coupling.options import SolverOptions
from tpdate_dist.coupling.problem import Atoms, Problem
from tpdate_dist.numerics.arrays import Ints

# Pure GW tries 8 guesses, each of which sends two source cells to two of 6 outlying target cells.
_GUESSES, _LANDMARKS = 8, 6
# The kinetic term counts as weak if misplacing a cell costs more than 6 times its kinetic part.
# With the default λ = η, the ratio is at most 3.
_WEAK = 6
_TRIAL_ROUNDS = 6  # Enough to rank the starts. Only the best is solved to the end.


def best_start(
    problem: Problem, rows: Ints, cols: Ints, grid: Grid, options: SolverOptions
) -> Atoms | None:
    """The plan at which to take the first gradient, or None for the independent plan a ⊗ b.

    `rows` and `cols` are the level's cells. A strong kinetic term leads from a ⊗ b to the right
    minimum. Without one, as in pure GW, every near symmetry of the tissue is a local minimum, so a
    few rounds are tried from each of several guesses.

    Under a weak kinetic term the best plan may be a mirror image, which no tissue can reach without
    folding flat. The start is then the plan of the kinetic term alone, unless it ends there too.
    """
    if problem.eta.any() and (problem.metric <= _WEAK * problem.eta).all():
        return None

    def tried(start: Atoms | None) -> tuple[float, Atoms]:
        program = DenseProgram(problem, rows, cols, grid, options, start)
        frank_wolfe(program, tolerance=options.tolerance, rounds=_TRIAL_ROUNDS)
        return program.objective, program.atoms()

    if problem.eta.any():
        if not _mirrors(problem, tried(None)[1]):
            return None
        upright = tried(_kinetic_plan(problem, rows, cols))[1]
        return None if _mirrors(problem, upright) else upright
    trials = map(tried, [None, *_guesses(problem, rows, cols)])
    return min(trials, key=lambda trial: trial[0])[1]


def _mirrors(problem: Problem, plan: Atoms) -> bool:
    """Whether the plan turns over the positions, which are an interaction's 2 or 3 columns."""
    for term in problem.interacting:
        ends = problem.source[plan.rows, term.columns], problem.target[plan.cols, term.columns]
        s, h = (np.sqrt(plan.weights)[:, None] * (own - plan.weights @ own) for own in ends)
        if s.shape[1] in (2, 3):
            # The fit is of the map minus the identity, so an axis without extent is left alone.
            gain = np.linalg.lstsq(s, h - s, rcond=1e-3)[0]
            if np.linalg.det(np.eye(len(gain)) + gain) < 0:
                return True
    return False


def _kinetic_plan(problem: Problem, rows: Ints, cols: Ints) -> Atoms:
    scale = np.sqrt(problem.eta)
    costs = cdist(problem.source[rows] * scale, problem.target[cols] * scale, "sqeuclidean")
    return Atoms.of(exact_plan(problem.row_mass(rows), costs)[0], rows, cols)


def _guesses(problem: Problem, rows: Ints, cols: Ints) -> list[Atoms]:
    """Two outlying source cells, sent to pairs of outlying targets that are about as far apart."""
    scale = np.sqrt(problem.metric)
    source, target = problem.source[rows] * scale, problem.target[cols] * scale
    ends, marks = farthest_first(source, 3)[1:], farthest_first(target, _LANDMARKS + 1)[1:]
    if len(ends) < 2:
        return []
    span = np.linalg.norm(source[ends[0]] - source[ends[1]])
    pairs = [[a, b] for a in marks for b in marks if a != b]
    pairs.sort(key=lambda pair: abs(np.linalg.norm(target[pair[0]] - target[pair[1]]) - span))
    return [Atoms.uniform(rows[ends], cols[pair]) for pair in pairs[:_GUESSES]]
