"""Frank-Wolfe on one level, over shards whose edges are chosen by reduced cost."""

from collections.abc import Callable

import numpy as np

from tpdate_dist.arrays import Floats
from tpdate_dist.coupling.gradient import Grid, factor
from tpdate_dist.coupling.handover import Handover
from tpdate_dist.coupling.levels import Level
from tpdate_dist.coupling.options import SolverOptions
from tpdate_dist.coupling.partition import deal
from tpdate_dist.coupling.problem import Atoms, Problem
from tpdate_dist.coupling.sampling import stratified
from tpdate_dist.coupling.search import find_edges
from tpdate_dist.coupling.shard import Solved
from tpdate_dist.coupling.team import Team

_PROBES = 1024
_EXACT_BOUND_BELOW = 12_000**2
_MAX_PASSES = 40
# How far potentials may move between searches, in multiples of the depth that the edges reach.
_TRUST = 2.0
_MAX_NEWTON_STEPS = 40
# The marginal error that is good enough while edges and ε are still being chosen.
_ROUGH = 0.01
# Shares of the allowed gap: for the blur of entropy, for it and missing edges, for rounding.
_BLUR, _BLUR_AND_MISSES, _ROUNDING = 0.5, 0.88, 0.15


class SparseProgram:
    """One level's `Program`. `after_pass` is called whenever the potentials have improved."""

    def __init__(
        self,
        problem: Problem,
        level: Level,
        grid: Grid,
        team: Team,
        options: SolverOptions,
        after_pass: Callable[[Solved], None],
    ) -> None:
        self._problem, self._level, self._grid, self._team = problem, level, grid, team
        self._options, self._after_pass = options, after_pass
        self._rng = np.random.default_rng([options.seed, *level.shape])
        self._mass = problem.row_mass(level.source.cells)
        self._searched = False
        self._tightening = 1.0
        self._lost = min(2 * options.tolerance, 0.02)
        self._whole = level.source.stride == level.target.stride == 1
        self._probes = _PROBES if self._whole else _PROBES // 4
        self._value = self.objective = 0.0
        self.exact_bound = options.certify or level.pairs <= _EXACT_BOUND_BELOW

    def start(self, handover: Handover, solved: Level) -> None:
        """Enter this level from the potentials of the level `solved`."""
        level = self._level
        # A block gets k edges for each of its rows, and k for each column that its mass fills.
        edges = np.bincount(level.source.blocks.labels(), 1 + level.shape[1] * self._mass)
        self.epsilon, self.objective = handover.epsilon, float(handover.objectives[-1])
        self._team.call("enter", level, deal(edges, self._team.size))
        self._linearise(handover.atoms)
        if solved is level:
            self._team.call("set_potentials", handover.f, handover.g)
        else:
            self._team.call("extend", handover.f, handover.g, solved)

    def vertex(self) -> float:
        """Search, lower ε and polish, whichever the last Sinkhorn solve shows to be wanting."""
        if self._searched:
            self._tightening = max(0.8 * self._tightening, 0.3)
        else:
            self._search(np.inf)
        trust, wanted = _TRUST, _ROUGH
        for _ in range(_MAX_PASSES):
            radius = trust * max(self.depth, 10 * self.epsilon)
            arguments = self.epsilon, radius, wanted, _MAX_NEWTON_STEPS
            solved: Solved = self._team.call("solve", *arguments)[0]
            self._after_pass(solved)
            size = self._problem.size(solved.bound + solved.blur - self._gradient.excess)
            allowed = self._tightening * self._options.tolerance * size
            share = _ROUNDING if self._whole else 1.5 * _ROUNDING
            precise = float(np.clip(share * allowed / self._problem.chance_cost, 5e-7, _ROUGH))

            if solved.balance.blocked and solved.balance.error > 2 * precise:
                self._search(radius / 3)
                trust *= 1.5
            elif solved.balance.error > 2 * _ROUGH:
                # The potentials have too far to go in steps of ε.
                self.epsilon *= 4
            elif solved.blur > _BLUR * allowed:
                self.epsilon *= max((0.85 * _BLUR * allowed / solved.blur) ** 0.55, 0.4)
            elif wanted <= 2 * precise:
                if solved.balance.error <= 2 * precise:
                    break
            elif solved.blur + self._missed(self._probes) > _BLUR_AND_MISSES * allowed:
                self._search(radius / 3)
            else:
                wanted = precise
        return float(self._team.call("take_vertex")[0]) - self._value

    def move(self, step: float) -> float:
        self._team.call("move", step)
        if self._problem.interacting:
            rows = stratified(self._mass, self._gradient.atoms, self._rng)
            cols = self._team.call("draw", rows, self._rng.random(len(rows)))[0]
            cells = self._level.source.cells[rows], self._level.target.cells[cols]
            self._linearise(Atoms(*cells, np.full(len(rows), 1 / len(rows))))
        self._value = self._team.call("value")[0]
        self.objective = self._value - self._gradient.excess
        return self.objective

    def gap(self) -> float:
        size = self._problem.size(self.objective)
        gap = (self._value - self._team.call("bound")[0]) / size
        if self._whole:
            gap += self._missed(None if self.exact_bound else 3 * self._probes) / size
        return max(gap, 0.0)

    @property
    def gradient_error(self) -> float:
        return self._gradient.error

    def potentials(self) -> tuple[Floats, Floats]:
        return self._team.call("potentials")[0]

    def _linearise(self, atoms: Atoms) -> None:
        shares = self._team.call("tables", self._grid, atoms)
        tables = [np.sum(parts, axis=0) for parts in zip(*shares, strict=True)]
        self.atoms = atoms
        self._gradient = factor(self._problem, self._grid, atoms, tables, self._options.tolerance)
        self._team.call("linearise", self._gradient)

    def _search(self, runaway: float) -> None:
        """Each search of a level loses fewer of the best edges than the one before."""
        team, blocks = self._team, self._level.target.blocks
        reach = team.call("post_vectors", 1 - self._lost * (self._lost > 1e-4), runaway)[0]
        self._lost /= 2
        team.run(
            find_edges, [(r, team.size, blocks, reach, self._options.k) for r in range(team.size)]
        )
        depth = float(np.median(np.concatenate(team.call("add_edges"))))
        self.depth = min(depth, self._problem.chance_cost)
        # A Gibbs kernel much wider than the edges reach would be cut off by them.
        floor = 0.02 * self._options.tolerance * self._problem.size(0)
        self.epsilon = max(min(self.epsilon, 0.15 * self.depth), floor)
        self._searched = True

    def _missed(self, count: int | None) -> float:
        """How far the bound over all pairs lies below that over the edges.

        It is exact for `count` None, and else from so many rows, plus three standard errors.
        """
        if count is None or count >= len(self._mass):
            return float(self._mass @ self._team.call("probe", np.arange(len(self._mass)))[0])
        depths = self._team.call("probe", stratified(self._mass, count, self._rng))[0]
        return float(depths.mean() + 3 * depths.std() / np.sqrt(count))
