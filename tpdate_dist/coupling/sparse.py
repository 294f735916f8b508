"""Frank-Wolfe on one level, over shards whose edges are chosen by reduced cost."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tpdate_dist.arrays import Floats, Ints
from tpdate_dist.coupling.blocks import near_blocks, widen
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
_MAX_NEWTON_STEPS = 40
# The marginal error that is good enough while edges and ε are still being chosen.
_ROUGH = 0.01
# Shares of the allowed gap: for the blur of entropy, for it and missing edges, for rounding.
_BLUR, _BLUR_AND_MISSES, _ROUNDING = 0.55, 0.85, 0.05


@dataclass(frozen=True)
class Probe:
    """How far the true lower bound lies below that of the edges: an estimate and a safe value."""

    mean: float
    safe: float
    unscanned: float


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
        self._value = self.objective = 0.0
        self.exact_bound = options.certify or level.pairs <= _EXACT_BOUND_BELOW

    def start(self, handover: Handover, solved: Level) -> None:
        """Enter this level from the potentials of the level `solved`."""
        level = self._level
        self._blocks = near_blocks(level, handover.near)
        self._owners = deal(handover.near.sum(axis=1), self._team.size)
        self.epsilon, self.objective = handover.epsilon, float(handover.objectives[-1])
        self._team.call("enter", level, self._owners)
        self._linearise(handover.atoms)
        if solved is level:
            self._team.call("set_potentials", handover.f, handover.g)
        else:
            steps = solved.steps_to(level)
            self._team.call("extend", handover.f, handover.g, steps, self._blocks)

    def vertex(self) -> float:
        """Search, lower ε and polish, whichever the last Sinkhorn solve shows to be wanting."""
        if self._searched:
            self._tightening = max(0.8 * self._tightening, 0.3)
        else:
            self._search()
        reach, wanted = 1.0, _ROUGH
        for _ in range(_MAX_PASSES):
            radius = reach * max(self.depth, 10 * self.epsilon)
            arguments = self.epsilon, radius, wanted, _MAX_NEWTON_STEPS
            solved: Solved = self._team.call("solve", *arguments)[0]
            self._after_pass(solved)
            size = self._problem.size(solved.bound + solved.blur - self._gradient.excess)
            allowed = self._tightening * self._options.tolerance * size
            precise = np.clip(_ROUNDING * allowed / self._problem.chance_cost, 5e-7, _ROUGH)

            if solved.balance.blocked:
                self._search_again(self._probe(_PROBES), allowed)
                reach *= 1.5
            elif solved.blur > _BLUR * allowed:
                self.epsilon *= max((0.85 * _BLUR * allowed / solved.blur) ** 0.6, 0.4)
            elif wanted > precise * 1.5:
                probe = self._probe(_PROBES)
                if solved.blur + probe.safe > _BLUR_AND_MISSES * allowed:
                    self._search_again(probe, allowed)
                else:
                    wanted = float(precise)
            elif solved.balance.error <= wanted:
                break
        return float(self._team.call("take_vertex")[0]) - self._value

    def move(self, step: float) -> float:
        self._team.call("move", step)
        if self._problem.interacting:
            rows = stratified(self._mass, self._grid.atoms, self._rng)
            cols = self._team.call("draw", rows, self._rng.random(len(rows)))[0]
            cells = self._level.source.cells[rows], self._level.target.cells[cols]
            self._linearise(Atoms(*cells, np.full(len(rows), 1 / len(rows))))
        self._value = self._team.call("value")[0]
        self.objective = self._value - self._gradient.excess
        return self.objective

    def gap(self) -> float:
        size = self._problem.size(self.objective)
        gap = (self._value - self._team.call("bound")[0]) / size
        whole = self._level.source.stride == self._level.target.stride == 1
        if whole:
            gap += self._probe(None if self.exact_bound else 2 * _PROBES).safe / size
        return max(gap, 0.0)

    @property
    def gradient_error(self) -> float:
        return self._gradient.error

    def potentials(self) -> tuple[Floats, Floats]:
        return self._team.call("potentials")[0]

    def near_counts(self, into: Level) -> Ints:
        return sum(self._team.call("near_counts", into, self.depth))

    def _linearise(self, atoms: Atoms) -> None:
        shares = self._team.call("tables", self._grid, atoms)
        tables = [sum(parts) for parts in zip(*shares, strict=True)]
        self.atoms = atoms
        self._gradient = factor(self._problem, self._grid, atoms, tables, self._options.tolerance)
        self._team.call("linearise", self._gradient)

    def _search(self) -> None:
        team, bounds = self._team, self._level.target.bounds
        team.call("post_vectors")
        own_blocks = [self._blocks[self._owners == rank] for rank in range(team.size)]
        tasks = [(r, team.size, own_blocks[r], bounds, self._options.k) for r in range(team.size)]
        team.run(find_edges, tasks)
        depth = float(np.median(np.concatenate(team.call("add_edges"))))
        self.depth = min(depth, self._problem.chance_cost)
        # A Gibbs kernel much wider than the edges reach would be cut off by them.
        floor = 0.02 * self._options.tolerance * self._problem.size(0)
        self.epsilon = max(min(self.epsilon, 0.15 * self.depth), floor)
        self._searched = True

    def _search_again(self, probe: Probe, allowed: float) -> None:
        if probe.unscanned > 0.1 * allowed:
            means = self._team.call("block_means")
            rows = np.empty((len(self._owners), means[0][1].shape[1]))
            for rank, (own, _) in enumerate(means):
                rows[self._owners == rank] = own
            self._blocks = widen(self._blocks, -rows @ means[0][1].T)
        self._search()

    def _probe(self, count: int | None) -> Probe:
        """Price all columns for `count` rows, or for all; scan where they find a better edge."""
        exact = count is None or count >= len(self._mass)
        rows = (
            np.arange(len(self._mass)) if exact else stratified(self._mass, count or 0, self._rng)
        )
        misses = self._team.call("probe", rows)
        rows, cols, depths = (np.concatenate(side) for side in zip(*misses, strict=True))
        weights = self._mass[rows] if exact else np.full(len(rows), 1 / len(rows))
        where = self._level.source.block_of(rows), self._level.target.block_of(cols)
        unscanned = float(weights @ (depths * ~self._blocks[where]))
        self._blocks[where] = True
        mean = float(weights @ depths)
        return Probe(mean, mean if exact else mean + 3 * depths.std() / len(rows) ** 0.5, unscanned)
