"""Frank-Wolfe on one level, with column generation and ε-scaling in its linear step.

The restricted problem has only the shards' edges, and is solved by Sinkhorn. Pricing adds the pairs
of least reduced cost under its potentials, which a trust region keeps near those last priced (the
boxstep method). Edges are never dropped, because replacing them can diverge.
"""

from collections.abc import Callable

import numpy as np

from tpdate_dist.coupling.frank_wolfe.shard import FINEST, MAX_PASSES, ROUGH, SinkhornPass
from tpdate_dist.coupling.gradient.low_rank import Grid, factor
from tpdate_dist.coupling.multiscale.levels import Level, WarmStart
from tpdate_dist.coupling.multiscale.tree import assign_blocks
from tpdate_dist.coupling.options import SolverOptions
from tpdate_dist.coupling.parallel import ShardPool
from tpdate_dist.coupling.pricing.search import price_edges
from tpdate_dist.coupling.problem import Atoms, Problem
from tpdate_dist.coupling.sampling import stratified
from tpdate_dist.numerics.arrays import Floats

# Shares of the allowed gap: for entropic bias, and for it and missing edges. Rounding gets what
# they leave of that, and its own share at least, which is more where the plan is not kept.
_BIAS, _BIAS_AND_MISSES, _ROUNDING, _COARSE_ROUNDING = 0.5, 0.88, 0.15, 1.5 * 0.15
# A further round shows that those shares were too loose, so each shrinks them, down to a limit.
_TIGHTENING, _TIGHTEST = 0.8, 0.3
_SLACK = 2  # A marginal error counts as met within this factor, which spares a last pass.
# A level is stiff if a pass needs more Newton steps, or the trust region blocks more passes.
_NEWTON_STEPS, _MOST_BLOCKS = 20, 4
_LOCAL_BLOCKS = 2  # So many are put down to a few cells, and only those are priced again.

# ε-scaling. The bias grows about as ε², so ε falls by about the root of its excess, aiming a
# little low. A steeper fall than the limit would lose the warm start.
_EPSILON_POWER, _EPSILON_AIM, _STEEPEST_FALL = 0.55, 0.85, 0.4
_EPSILON_RISE = 4  # For potentials that have too far to go in steps of ε.
EPSILON_PER_SPREAD = 0.15  # At most, as the edges would cut off a wider Gibbs kernel.
_LEAST_EPSILON = 0.02  # Of the least gap ever allowed. Cells that are alike have a spread of 0.

# The trust region's radius is so many spreads, and grows each time that it blocks a pass. A spread
# counts as no less than so many ε, or a few sweeps would cross the region.
_TRUST, _TRUST_GROWTH, _EPSILONS_PER_SPREAD = 2.0, 1.5, 10
_URGENT_PARTS = 3  # A potential that rose by one such part of the radius lacks edges.
# The first pricing may miss this share of the best edges for each unit of tolerance, and each
# later one half as many. Below the least, the sample of rows cannot tell, so all are searched.
_MISSES_PER_TOLERANCE, _MOST_MISSES, _LEAST_MISSES = 0.6, 0.006, 1e-4

# Annealing. Its first ε and its radius are shares of the cost of a random pairing.
_FIRST_EPSILON, _WIDE_RADIUS = 0.03, 1.0
# Each ε is solved to far below ROUGH, or a small group of cells would be left behind.
_ANNEALED, _ANNEALING_STEPS = 2e-4, 15
_MISSED_PER_BIAS = 0.5  # Missing edges that cost less than this can wait for a smaller ε.
_TIED_GAPS = 20  # After a stiff level, one whose spread is below so many allowed gaps is stiff too.
# Long edges for each cell and thinning. Each thinning is so many times the last, and leaves between
# the fewest and the most cells, which keeps the cost of the searches linear.
_LONG_EDGES, _THINNING, _FEWEST_CELLS, _MOST_CELLS = 3, 4, 8, 8192

# Rows priced in full to estimate what missing edges cost: on a coarser level, on the whole slices,
# and for the reported gap. The standard errors added make the estimate a bound.
_COARSE_ROWS, _ROWS, _REPORTED_ROWS, _STANDARD_ERRORS = 256, 1024, 3072, 3
_SECOND_LOOK = 4  # Times the rows.
_EXACT_BOUND_BELOW = 12_000**2  # Up to so many pairs, pricing them all is a small part of a solve.


class SparseProgram:
    """One level's `Program`. `after_pass` is called whenever the potentials have improved.

    A `stiff` level is one whose potentials have far to go, and are annealed. The argument says
    whether the coarser level was.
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
        self._options, self._after_pass = options, after_pass
        self._rng = np.random.default_rng([options.seed, *level.shape])
        self._mass = problem.row_mass(level.source.cells)
        self.stiff = stiff
        self._priced, self._lengthened = False, 0
        self._tightening = 1.0
        self._misses = min(_MISSES_PER_TOLERANCE * options.tolerance, _MOST_MISSES)
        self._whole = level.source.stride == level.target.stride == 1
        self._rows = _ROWS if self._whole else _COARSE_ROWS
        self._value = self.objective = 0.0
        self.exact_bound = options.certify or level.pairs <= _EXACT_BOUND_BELOW

    def enter(self, start: WarmStart, solved: Level) -> None:
        """Enter this level from the potentials of the level `solved`."""
        level = self._level
        # A block gets k edges for each of its rows, and k for each column that its mass fills.
        edges = np.bincount(level.source.blocks.labels(), 1 + level.shape[1] * self._mass)
        self.epsilon, self.objective = start.epsilon, float(start.objectives[-1])
        self._pool.call("enter", level, assign_blocks(edges, self._pool.size))
        self._linearise(start.atoms)
        if solved is level:
            self._pool.call("set_potentials", start.f, start.g)
        else:
            self._pool.call("extend", start.f, start.g, solved)

    def linear_step(self) -> float:
        if self._priced:
            self._tightening = max(_TIGHTENING * self._tightening, _TIGHTEST)
        else:
            self._price(np.inf)
            allowed = self._options.tolerance * self._problem.gap_scale(self.objective)
            self.stiff = self.stiff and self.spread < _TIED_GAPS * allowed
        self.stiff = self.stiff or not self._settle()
        if self.stiff:
            self._anneal()
        return float(self._pool.call("round")[0]) - self._value

    def move(self, step: float) -> float:
        self._pool.call("move", step)
        if self._problem.interacting:
            rows = stratified(self._mass, self.gradient.atoms, self._rng)
            cols = self._pool.call("draw", rows, self._rng.random(len(rows)))[0]
            source, target = self._level.source.cells, self._level.target.cells
            self._linearise(Atoms.uniform(source[rows], target[cols]))
        self._value = self._pool.call("value")[0]
        self.objective = self._value - self.gradient.excess
        return self.objective

    def gap(self) -> float:
        size = self._problem.gap_scale(self.objective)
        gap = (self._value - self._pool.call("bound")[0]) / size
        if self._whole:
            gap += self._missed(None if self.exact_bound else _REPORTED_ROWS) / size
        return max(gap, 0.0)

    def atoms(self) -> Atoms:
        return self._atoms

    def potentials(self) -> tuple[Floats, Floats]:
        return self._pool.call("potentials")[0]

    def _settle(self) -> bool:
        """Price, scale ε or polish, whichever the last Sinkhorn pass shows to be wanting.

        This is for potentials that are nearly right. Return False once they prove not to be.
        """
        blocks, wanted, missed = 0, ROUGH, np.inf
        for _ in range(MAX_PASSES):
            radius = _TRUST_GROWTH**blocks * self._radius()
            solved, allowed, precise = self._solve(radius, wanted, _NEWTON_STEPS, missed)
            if solved.blocked and solved.error > _SLACK * precise:
                if (blocks := blocks + 1) > _MOST_BLOCKS:
                    return False
                rise = radius / _URGENT_PARTS
                if blocks <= _LOCAL_BLOCKS:
                    self._pool.call("add_urgent_edges", rise, self._options.k)
                else:
                    self._price(rise)
            elif solved.error > _SLACK * max(wanted, precise):
                return False
            elif solved.bias > _BIAS * allowed:
                self._lower_epsilon(solved.bias, allowed, _EPSILON_POWER)
            elif wanted <= _SLACK * precise:
                if solved.error <= _SLACK * precise:
                    return True
                wanted = precise
            elif (missed := self._missed_beside(solved.bias, allowed)) == np.inf:
                self._price(radius / _URGENT_PARTS)
            else:
                bias = min(solved.bias, _EPSILON_AIM * (_BIAS_AND_MISSES * allowed - missed))
                self.epsilon *= (bias / solved.bias) ** _EPSILON_POWER if solved.bias > 0 else 1
                wanted = self._precise(allowed, bias + missed)
        return False

    def _anneal(self) -> None:
        """ε-scaling from far above, on edges of every length and in a wide trust region.

        Tied cells make a tiny spread, and so a tiny ε. But a group of them whose mass is a little
        off must move its potentials by the cost of reaching another group: thousands of such ε.
        """
        cost = self._problem.random_cost
        if not self._lengthened:
            self._lengthen()
            self.epsilon = max(self.epsilon, _FIRST_EPSILON * cost)
        radius, wanted, steps = _WIDE_RADIUS * cost, _ANNEALED, _ANNEALING_STEPS
        for _ in range(MAX_PASSES):
            solved, allowed, precise = self._solve(radius, wanted, steps)
            if solved.error > _SLACK * max(wanted, precise):
                self._price(self._radius() / _URGENT_PARTS)
                if solved.blocked:
                    self._lengthen()
                    radius *= _TRUST_GROWTH
                else:
                    self.epsilon = min(_EPSILON_RISE * self.epsilon, _FIRST_EPSILON * cost)
                    steps += _ANNEALING_STEPS
                wanted = _ANNEALED
                continue
            # Edges that come late would have to be taken up at a small ε.
            room = max(_BIAS_AND_MISSES * allowed - solved.bias, _MISSED_PER_BIAS * solved.bias)
            if lacking := wanted == _ANNEALED and self._missed(self._rows) > room:
                self._price(self._radius() / _URGENT_PARTS)
            if solved.bias > _BIAS * allowed:
                self._lower_epsilon(solved.bias, allowed, power=1)
            elif not lacking:
                if solved.error <= _SLACK * precise:
                    return
                wanted = precise

    def _lengthen(self) -> None:
        cells = min(self._level.shape)
        strides = [_THINNING**power for power in range(1, cells.bit_length())]
        strides = [stride for stride in strides if _FEWEST_CELLS <= cells / stride <= _MOST_CELLS]
        self._pool.call("add_long_edges", strides, _LONG_EDGES, self._lengthened)
        self._lengthened += 1

    def _solve(
        self, radius: float, wanted: float, steps: int, missed: float = np.inf
    ) -> tuple[SinkhornPass, float, float]:
        """A pass, the gap now allowed, and the marginal error that rounding may then remove."""
        solved: SinkhornPass = self._pool.call("sinkhorn", self.epsilon, radius, wanted, steps)[0]
        self._after_pass(self, solved)
        size = self._problem.gap_scale(solved.bound + solved.bias - self.gradient.excess)
        allowed = self._tightening * self._options.tolerance * size
        return solved, allowed, self._precise(allowed, solved.bias + missed)

    def _precise(self, allowed: float, spent: float) -> float:
        """Rounding moves half of the marginal error, at about the cost of a random pairing."""
        least = (_ROUNDING if self._whole else _COARSE_ROUNDING) * allowed
        rounding = max(least, _BIAS_AND_MISSES * allowed - spent)
        return float(np.clip(rounding / self._problem.random_cost, FINEST, ROUGH))

    def _lower_epsilon(self, bias: float, allowed: float, power: float) -> None:
        fall = (_EPSILON_AIM * _BIAS * allowed / bias) ** power
        self.epsilon *= max(fall, _STEEPEST_FALL)

    def _radius(self) -> float:
        return _TRUST * max(self.spread, _EPSILONS_PER_SPREAD * self.epsilon)

    def _linearise(self, atoms: Atoms) -> None:
        shares = self._pool.call("tables", self._grid, atoms)
        tables = [np.sum(parts, axis=0) for parts in zip(*shares, strict=True)]
        self._atoms = atoms
        self.gradient = factor(self._problem, self._grid, atoms, tables, self._options.tolerance)
        self._pool.call("linearise", self.gradient)

    def _price(self, urgent_rise: float) -> None:
        """Add edges, and set `spread`: how far a typical row's best reduced costs lie apart."""
        recall = 1 - self._misses if self._misses > _LEAST_MISSES else 1
        self._misses /= 2
        asked = recall, urgent_rise, self._options.k
        spreads = self._pool.search(price_edges, "pricing", "add_edges", *asked)
        spread = float(np.median(np.concatenate(spreads)))
        self.spread = min(spread, self._problem.random_cost)
        floor = _LEAST_EPSILON * self._options.tolerance * self._problem.gap_scale(0)
        if not self._lengthened:
            self.epsilon = max(min(self.epsilon, EPSILON_PER_SPREAD * self.spread), floor)
        self._priced = True

    def _missed_beside(self, bias: float, allowed: float) -> float:
        """What missing edges cost, or infinity if they must be sought.

        On a large level two things cost far less than pricing: a second look, as one unlucky row
        can spoil a small sample, and a lower ε, which leaves more of the gap to them.
        """
        missed, room = self._missed(self._rows), _BIAS_AND_MISSES * allowed - bias
        if missed > room and self._level.pairs > _EXACT_BOUND_BELOW:
            missed, room = self._missed(_SECOND_LOOK * self._rows), room + bias / 2
        return missed if missed <= room else np.inf

    def _missed(self, count: int | None) -> float:
        """How far the bound over all pairs lies below that over the edges.

        It is exact for `count` None, and else estimated from so many rows.
        """
        if count is None or count >= len(self._mass):
            return float(self._mass @ self._pool.call("violations", np.arange(len(self._mass)))[0])
        found = self._pool.call("violations", stratified(self._mass, count, self._rng))[0]
        return float(found.mean() + _STANDARD_ERRORS * found.std() / np.sqrt(count))
