"""Where Frank-Wolfe starts on the coarsest level, which decides its local minimum."""

import numpy as np

from tpdate_dist.coupling.frank_wolfe.dense import DenseProgram
from tpdate_dist.coupling.frank_wolfe.loop import frank_wolfe
from tpdate_dist.coupling.gradient.interpolation import farthest_first
from tpdate_dist.coupling.gradient.low_rank import Grid
from tpdate_dist.coupling.options import SolverOptions
from tpdate_dist.coupling.problem import Atoms, Problem
from tpdate_dist.numerics.arrays import Ints

_LANDMARKS, _GUESSES = 6, 8  # Outlying targets, and pairs of them tried. Each costs dense solves.
# The kinetic term is weak where misplacing a cell costs so many times its part. λ = η gives 3.
_WEAK = 6
_TRIAL_ROUNDS = 6  # Enough to rank the starts. Only the best is solved to the end.


def best_start(
    problem: Problem, rows: Ints, cols: Ints, grid: Grid, options: SolverOptions
) -> Atoms | None:
    """A plan to take the first gradient at. None stands for the independent plan.

    A kinetic term leads the way from there. Without one, as in pure GW, every near symmetry of
    the tissue is a local minimum, so a few rounds are also tried from guesses of two pairs.

    A weak kinetic term may lose to a mirror image, which no motion of a tissue reaches without
    folding it flat. Then the plan of the kinetic term alone is the start, if it leads elsewhere.
    """
    if problem.eta.any() and (problem.metric <= _WEAK * problem.eta).all():
        return None

    def tried(start: Atoms | None) -> tuple[float, Atoms]:
        program = DenseProgram(problem, rows, cols, grid, options.tolerance, options.seed, start)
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
            # The best linear map is made the identity along an axis in which the cells are flat.
            gain = np.linalg.lstsq(s, h - s, rcond=1e-3)[0]
            if np.linalg.det(np.eye(len(gain)) + gain) < 0:
                return True
    return False


def _kinetic_plan(problem: Problem, rows: Ints, cols: Ints) -> Atoms:
    import ot

    scale = np.sqrt(problem.eta)
    costs = ot.dist(problem.source[rows] * scale, problem.target[cols] * scale)
    plan = ot.emd(problem.row_mass(rows), [], costs / (costs.max() or 1), numItermax=10**8)
    first, second = np.nonzero(plan)
    return Atoms(rows[first], cols[second], plan[first, second])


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
