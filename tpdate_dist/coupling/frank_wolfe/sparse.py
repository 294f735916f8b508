"""Frank-Wolfe on one level, where Step 2 chooses its own edges.

Step 2 is the transport problem min ⟨G, Π⟩. As in the paper's Appendix B.8.3, it is restricted to a
sparse set of edges and solved by Sinkhorn. But the paper fixes its edges in advance. Here they come
from column generation: *pricing* adds each cell's pairs of least reduced cost under the current
potentials, and Sinkhorn then updates the potentials. Edges are never dropped, because replacing
them can diverge. On edges that admit no plan, the potentials would run to infinity, so a trust
region holds them near those last priced (the boxstep method).

Three things keep Π above the optimum, and together they must fit into the allowed gap:

- the *bias* of the entropy, which falls with ε;
- the cost of the edges that pricing has *missed*;
- the cost of *rounding* Sinkhorn's plan onto the marginals, which falls with their error.

Distances between potentials are measured in *spreads*. The spread is how far a typical row's best
reduced cost lies below that of its middle edge.
"""

from collections.abc import Callable
from typing import cast

import numpy as np

from tpdate_dist.coupling.frank_wolfe.shard import FINEST, MAX_PASSES, ROUGH, SinkhornPass
from tpdate_dist.coupling.frank_wolfe.sparse_shard import SparseShard
from tpdate_dist.coupling.gradient.low_rank import Grid, factor
from tpdate_dist.coupling.multiscale.levels import Level, WarmStart
from tpdate_dist.coupling.multiscale.tree import assign_blocks
from tpdate_dist.coupling.options import SolverOptions
from tpdate_dist.coupling.parallel import ShardPool, Unison
from tpdate_dist.coupling.pricing.search import price_edges
from tpdate_dist.coupling.problem import Atoms, Problem
from tpdate_dist.coupling.sampling import stratified
from tpdate_dist.numerics.arrays import Floats

# The budget, in shares of the allowed gap. The bias may take 0.5, and with the missed edges 0.88.
# Rounding takes what they leave of that, but at least 0.15.
_BIAS, _BIAS_AND_MISSED, _ROUNDING = 0.5, 0.88, 0.15
# If a round ends above the tolerance, the next one has 0.8 of its budget, down to 0.3 of the first.
_TIGHTENING, _TIGHTEST = 0.8, 0.3

# A pass of Sinkhorn has at most 20 Newton steps. It aims at the first of these marginal errors, or
# at the second during annealing. A rougher pass would overlook a small group of cells whose mass
# has no outlet. An error counts as met within a factor of 2, which often spares a last pass.
_NEWTON_STEPS, _SETTLED, _ANNEALED, _SLACK = 20, 2e-3, 2e-4, 2

# The bias grows about as ε to the power 1.8. When ε is lowered, it aims at 0.85 of the bias that is
# allowed. It keeps at least 0.4 of its value, or the potentials would no longer be a good start.
_BIAS_POWER, _AIM, _STEEPEST_FALL = 1.8, 0.85, 0.4
# ε is at most this many spreads, because the edges would cut off a wider Gibbs kernel.
EPSILON_PER_SPREAD = 0.15
# Identical cells have a spread of 0. So ε is at least this share of the least gap ever allowed.
_LEAST_EPSILON = 0.02

# The trust region's radius is 4 spreads, and grows by half whenever it blocks a pass. A level that
# is blocked more than 4 times is stiff.
_TRUST, _TRUST_GROWTH, _MOST_BLOCKS = 4.0, 1.5, 4

# The share of the best edges that the first pricing may miss is 0.6 times the tolerance, taken as
# 1% at most. Each later pricing halves it. A sample cannot measure a share below the second
# figure, so every pair is then searched.
_MISSES_PER_TOLERANCE, _LEAST_MISSES = 0.6, 1e-4

# Annealing starts with an ε of 3% of the cost of a random pairing, and raises ε fourfold whenever
# Sinkhorn stalls. After a stiff level it is used at once if the spread is below 20 allowed gaps,
# which shows that the cells are still tied.
_FIRST_EPSILON, _EPSILON_RISE, _TIED_GAPS = 0.03, 4, 20
# It gives each cell 3 long edges in the slices thinned 4, 16, 64, … times. Only thinnings that
# leave between 8 and 8,192 cells are used, which keeps the cost of their searches linear.
_LONG_EDGES, _THINNING, _FEWEST_CELLS, _MOST_CELLS = 3, 4, 8, 8192

# The cost of missed edges is estimated from 1,024 rows that are priced in full, or from 3,072 for
# the reported gap. Three standard errors are added, to make the estimate a bound.
_ROWS, _REPORTED_ROWS, _STANDARD_ERRORS = 1024, 3072, 3
_EXACT_BOUND_BELOW = 12_000**2  # Up to this many pairs, the reported gap prices every row.


class SparseProgram:
    """The `Program` of one level. It steers the shards, which hold the edges and the plan.

    Parameters
    ----------
    problem
        The whole slices.
    level
        The cells of them to couple.
    grid
        The cells between which the interaction is summed.
    pool
        The `SparseShard`s.
    options
        Gives the tolerance, the seed and the number of edges K.
    after_pass
        Is called after each pass of Sinkhorn.
    stiff
        Whether the coarser level was stiff, which means that it needed `_anneal`.
    """

    def __init__(
        self,
        problem: Problem,
        level: Level,
        grid: Grid,
        pool: ShardPool,
        options: SolverOptions,
        after_pass: Callable[["SparseProgram", SinkhornPass], None],
        stiff: bool = False,
    ) -> None:
        self._problem, self._level, self._grid, self._pool = problem, level, grid, pool
        self._options, self._after_pass, self.stiff = options, after_pass, stiff
        self._shards = cast(SparseShard, Unison(pool))
        self._rng = np.random.default_rng([options.seed, *level.shape])
        self._mass = problem.row_mass(level.source.cells)
        self._pricings = self._lengthenings = 0
        self._tightening, self._value = 1.0, 0.0
        self._whole = level.source.stride == level.target.stride == 1
        self.exact_bound = options.certify or level.pairs <= _EXACT_BOUND_BELOW

    def enter(self, start: WarmStart, solved: Level) -> None:
        """Take the first gradient and potentials from the level `solved`."""
        level = self._level
        # A block gets K edges for each of its rows, and K for each column that its mass fills.
        edges = np.bincount(level.source.blocks.labels(), 1 + level.shape[1] * self._mass)
        self.epsilon, self.objective = start.epsilon, float(start.objectives[-1])
        self._shards.enter(level, assign_blocks(edges, self._pool.size))
        self._linearise(start.atoms)
        if solved is level:
            self._shards.set_potentials(start.f, start.g)
        else:
            self._shards.extend(start.f, start.g, solved)

    def linear_step(self) -> float:
        if self._pricings:
            self._tightening = max(_TIGHTENING * self._tightening, _TIGHTEST)
        else:
            self._price()
            allowed = self._options.tolerance * self._problem.gap_scale(self.objective)
            self.stiff = self.stiff and self.spread < _TIED_GAPS * allowed
        self.stiff = self.stiff or not self._settle()
        if self.stiff:
            self._anneal()
        return self._shards.round() - self._value

    def move(self, step: float) -> float:
        self._shards.move(step)
        if self._problem.interacting:
            rows = stratified(self._mass, self.gradient.atoms, self._rng)
            cols = self._shards.draw(rows, self._rng.random(len(rows)))
            source, target = self._level.source.cells, self._level.target.cells
            self._linearise(Atoms.uniform(source[rows], target[cols]))
        self._value = self._shards.value()
        self.objective = self._value - self.gradient.excess
        return self.objective

    def gap(self) -> float:
        """On a coarser level, which only starts the next, the bound is that of its edges alone."""
        gap = self._value - self._shards.bound()
        if self._whole:
            gap += self._missed(len(self._mass) if self.exact_bound else _REPORTED_ROWS)
        return max(gap, 0.0) / self._problem.gap_scale(self.objective)

    def atoms(self) -> Atoms:
        return self._atoms

    def potentials(self) -> tuple[Floats, Floats]:
        return self._shards.potentials()

    def _linearise(self, atoms: Atoms) -> None:
        """Step 1: take the gradient at this sample of the plan."""
        self._atoms, tables = atoms, self._shards.tables(self._grid, atoms)
        self.gradient = factor(self._problem, self._grid, atoms, tables, self._options.tolerance)
        self._shards.linearise(self.gradient)

    def _settle(self) -> bool:
        """Step 2 from potentials that are nearly right. Return False if they prove not to be.

        After each pass of Sinkhorn, the first of these that is wanting is mended: the edges of
        the cells that the trust region blocks, the bias, the missed edges, and the marginal error.
        """
        radius, wanted, missed = _TRUST * self._unit(), _SETTLED, np.inf
        blocks = shortfalls = 0
        for _ in range(MAX_PASSES):
            solved, allowed = self._sinkhorn(radius, wanted, _NEWTON_STEPS)
            precise = self._affordable_error(allowed, solved.bias + missed)
            met = solved.error <= _SLACK * precise
            if solved.blocked and not met:
                blocks, radius = blocks + 1, _TRUST_GROWTH * radius
                if blocks > _MOST_BLOCKS:
                    return False
                self._shards.price_risen(self._unit(), self._options.k)
            elif solved.error > _SLACK * max(wanted, precise):
                return False
            elif solved.bias > _BIAS * allowed:
                self._lower_epsilon(solved.bias, _AIM * _BIAS * allowed, _BIAS_POWER)
            elif missed < np.inf:
                if met:
                    return True
                wanted = precise
            elif (missed := self._missed_if_affordable(solved.bias, allowed)) == np.inf:
                # Pricing a few cells often suffices. If it did not, all are priced.
                shortfalls += 1
                if shortfalls % 2:
                    self._shards.price_risen(self._unit(), self._options.k)
                else:
                    self._price()
            else:
                bias = min(solved.bias, _AIM * (_BIAS_AND_MISSED * allowed - missed))
                self._lower_epsilon(solved.bias, bias, _BIAS_POWER)
                wanted = self._affordable_error(allowed, bias + missed)
        return False

    def _anneal(self) -> None:
        """Step 2 by ε-scaling from far above, on edges of every length, in a wide trust region.

        Tied cells make a tiny spread, and so a tiny ε. But if a group of them has a little too much
        mass, its potentials must move by the cost of reaching another group: thousands of such ε.
        """
        radius, wanted, steps = self._problem.random_cost, _ANNEALED, _NEWTON_STEPS
        first_epsilon = _FIRST_EPSILON * radius
        if not self._lengthenings:
            self._lengthen()
            self.epsilon = max(self.epsilon, first_epsilon)
        for _ in range(MAX_PASSES):
            solved, allowed = self._sinkhorn(radius, wanted, steps)
            precise = self._affordable_error(allowed, np.inf)
            if solved.error > _SLACK * max(wanted, precise):
                self._price()
                if solved.blocked:
                    self._lengthen()
                    radius *= _TRUST_GROWTH
                else:
                    # The potentials had too far to go in steps of this ε, so it is raised again.
                    self.epsilon = min(_EPSILON_RISE * self.epsilon, first_epsilon)
                    steps += _NEWTON_STEPS
                wanted = _ANNEALED
                continue
            # Missed edges are sought once they cost half as much as the bias. If they came later,
            # Sinkhorn would have to take them up at a small ε, which is slow.
            room = max(_BIAS_AND_MISSED * allowed - solved.bias, solved.bias / 2)
            if lacking := wanted == _ANNEALED and self._missed(_ROWS) > room:
                self._price()
            if solved.bias > _BIAS * allowed:
                self._lower_epsilon(solved.bias, _AIM * _BIAS * allowed, power=1)
            elif not lacking:
                if solved.error <= _SLACK * precise:
                    return
                wanted = precise

    def _sinkhorn(self, radius: float, wanted: float, steps: int) -> tuple[SinkhornPass, float]:
        """Run one pass. Return it, and the gap that is allowed at the cost that it has reached."""
        solved = self._shards.sinkhorn(self.epsilon, radius, wanted, steps)
        self._after_pass(self, solved)
        size = self._problem.gap_scale(solved.bound + solved.bias - self.gradient.excess)
        return solved, self._tightening * self._options.tolerance * size

    def _affordable_error(self, allowed: float, spent: float) -> float:
        """The marginal error that rounding may remove, if so much of the allowed gap is `spent`.

        Rounding moves half of that error, at about the cost of a random pairing.
        """
        rounding = max(_ROUNDING * allowed, _BIAS_AND_MISSED * allowed - spent)
        return float(np.clip(rounding / self._problem.random_cost, FINEST, ROUGH))

    def _lower_epsilon(self, bias: float, aim: float, power: float) -> None:
        """Bring the bias down towards `aim`, supposing that it grows as this power of ε."""
        if bias > aim:
            self.epsilon *= max((aim / bias) ** (1 / power), _STEEPEST_FALL)

    def _unit(self) -> float:
        """The spread, or the least spread that would allow the present ε if that is larger."""
        return max(self.spread, self.epsilon / EPSILON_PER_SPREAD)

    def _price(self) -> None:
        """Add the K best edges of every cell, measure the spread, and keep ε within it."""
        misses = _MISSES_PER_TOLERANCE * min(self._options.tolerance, 0.01) / 2**self._pricings
        recall = 1 - misses if misses > _LEAST_MISSES else 1
        spreads = self._pool.search(price_edges, "pricing", "add_edges", recall, self._options.k)
        self.spread: float = min(
            float(np.median(np.concatenate(spreads))), self._problem.random_cost
        )
        self._pricings += 1
        if not self._lengthenings:
            floor = _LEAST_EPSILON * self._options.tolerance * self._problem.gap_scale(0)
            self.epsilon = max(min(self.epsilon, EPSILON_PER_SPREAD * self.spread), floor)

    def _lengthen(self) -> None:
        """Add long edges, by which mass can pass between groups of tied cells."""
        cells = min(self._level.shape)
        strides = [_THINNING**power for power in range(1, cells.bit_length())]
        strides = [stride for stride in strides if _FEWEST_CELLS <= cells / stride <= _MOST_CELLS]
        self._shards.add_long_edges(strides, _LONG_EDGES, self._lengthenings)
        self._lengthenings += 1

    def _missed_if_affordable(self, bias: float, allowed: float) -> float:
        """The cost of missed edges, or infinity if it does not fit into the budget.

        On a large level, two things cost far less than pricing. One is a larger sample, since a
        single unlucky row can spoil a small one. The other is to halve the bias with a lower ε.
        """
        missed, room = self._missed(_ROWS), _BIAS_AND_MISSED * allowed - bias
        if missed > room and self._level.pairs > _EXACT_BOUND_BELOW:
            missed, room = self._missed(_REPORTED_ROWS), room + bias / 2
        return missed if missed <= room else np.inf

    def _missed(self, count: int) -> float:
        """How far the lower bound over all pairs lies below that over the edges.

        It is estimated from `count` rows, and is exact if the level has no more than that.
        """
        if count >= len(self._mass):
            return float(self._mass @ self._shards.violations(np.arange(len(self._mass))))
        found = self._shards.violations(stratified(self._mass, count, self._rng))
        return float(found.mean() + _STANDARD_ERRORS * found.std() / np.sqrt(count))
