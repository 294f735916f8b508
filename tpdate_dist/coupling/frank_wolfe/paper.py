"""The paper's own solver (Appendix B.8), which `--preset paper` runs.

The edges are fixed: each cell's K nearest neighbours in expression, and a few more that make a plan
possible (B.8.3). The gradient is a mean over R samples of the plan (B.8.2).
"""

from collections.abc import Callable
from typing import cast

import numpy as np
from scipy.sparse import csr_array

from tpdate_dist.coupling.edges import entry_rows, negated_products, pattern, with_values
from tpdate_dist.coupling.frank_wolfe.shard import FINEST, MAX_PASSES, ROUGH, Shard, SinkhornPass
from tpdate_dist.coupling.options import SolverOptions
from tpdate_dist.coupling.parallel import ShardPool, Unison
from tpdate_dist.coupling.pricing.scan import best_partners
from tpdate_dist.coupling.problem import Atoms, Problem
from tpdate_dist.coupling.sinkhorn.rounding import north_west_corner
from tpdate_dist.numerics import compiled
from tpdate_dist.numerics.arrays import Floats, Ints

SAMPLES = 64  # The paper's R.
_MAX_NEWTON_STEPS = 60  # This is generous, because no new edges can help a pass that is slow.
_FIRST_EPSILON = 0.05  # A share of `random_cost`. There is no warm start, so ε starts large.
_BIAS, _ROUNDING = 0.5, 0.05  # The shares of the allowed gap for entropic bias and for rounding.
_CRUMB = (
    1e-7  # A repair that carries less than this share of a cell is rounding error, not an edge.
)


def find_neighbours(problem: Problem, asked: tuple[slice, slice, int]) -> tuple[Ints, Ints]:
    """The k nearest cells of the other slice, for a shard's share of the rows and the columns.

    `asked` is (rows, columns, k). The results are (rows, k) and (columns, k).
    """
    (rows, cols, k), columns = asked, problem.features
    source, target = (
        (states[:, columns] - problem.centre[columns]).astype(np.float32)
        for states in (problem.source, problem.target)
    )
    return nearest(source[rows], target, k), nearest(target[cols], source, k)


def nearest(queries: Floats, base: Floats, k: int) -> Ints:
    """The k nearest rows y of `base` to each query x, which have the largest x·y − ‖y‖² / 2."""
    u = np.column_stack([queries, np.ones_like(queries[:, 0])])
    v = np.column_stack([base, -np.sum(base**2, axis=1) / 2])
    return best_partners(u, v, min(k, len(base))).partners


class PaperShard(Shard):
    """Costs are the gradient itself, with its expectation over `SAMPLES` pairs of the plan."""

    def shares(self, k: int) -> tuple[slice, slice, int]:
        """What `find_neighbours` is asked for."""
        rows, cols = map(self.share, self.problem.shape)
        return rows, cols, k

    def join_neighbours(self, found: tuple[Ints, Ints]) -> Ints:
        """Gather all shards' finds. Return how many columns have found each row."""
        self._found = [
            self.all_gather(own, self.share(count), count)
            for own, count in zip(found, self.problem.shape, strict=True)
        ]
        return np.bincount(self._found[1].ravel(), minlength=len(self.problem.source))

    def enter(self, cuts: Ints) -> None:
        """Take the rows from cuts[rank] to cuts[rank + 1], with their edges E = E_0 ∪ E_rep.

        The plan that the repair builds is the first Γ.
        """
        problem, group = self.problem, self.group
        start, stop = cuts[group.rank : group.rank + 2]
        cells = np.arange(len(problem.source)), np.arange(len(problem.target))
        self.own(*cells, np.arange(start, stop))
        forward, backward = self._found[0][start:stop], self._found[1]
        del self._found
        cols, places = np.nonzero((backward >= start) & (backward < stop))
        rows = np.repeat(np.arange(len(forward)), forward.shape[1])
        edges = pattern(rows, forward.ravel(), self.edges.shape)
        edges += pattern(backward[cols, places] - start, cols, self.edges.shape)
        edges.sort_indices()

        # The greedy scan runs in dictionary order, so the shards take turns.
        supply, demand = np.zeros(len(cells[0])), np.full(len(cells[1]), 1 / len(cells[1]))
        supply[start:stop] = self.a
        for rank in range(group.size):
            if rank == group.rank:
                mass = _fill(edges.indptr, edges.indices, supply[start:stop], demand)
            demand = group.all_reduce(demand * (rank == group.rank))
        repair = north_west_corner(group.all_reduce(supply), demand)[start:stop]
        self.plan = with_values(edges, mass) + repair
        self.edges = edges + (repair > _CRUMB / max(problem.shape))

        self._source = problem.kinetic_vectors(problem.source, self.rows)
        self._target = problem.kinetic_vectors(problem.target, cells[1])
        self._kinetic = self._kinetic_cost(self.edges)

    def linearise(self, atoms: Atoms) -> None:
        """Step 1: set each edge's cost to the gradient at this sample of Γ."""
        self._atoms = atoms
        self.edges = with_values(self.edges, self._kinetic + self._interaction(self.edges))

    def costs(self, edges: csr_array) -> Floats:
        return self._kinetic_cost(edges) + self._interaction(edges)

    def _kinetic_cost(self, edges: csr_array) -> Floats:
        (u, p), (v, q) = self._source, self._target
        return p[entry_rows(edges)] + q[edges.indices] + negated_products(edges, u, v, u.shape[1])

    def _interaction(self, edges: csr_array) -> Floats:
        rows = self.rows[entry_rows(edges)]
        return 2 * self.problem.interaction(rows, edges.indices, self._atoms)


class PaperProgram:
    """The `Program` on the paper's edges. Its gap says nothing of the edges left out."""

    def __init__(
        self,
        problem: Problem,
        pool: ShardPool,
        options: SolverOptions,
        after_pass: Callable[[SinkhornPass], None],
    ) -> None:
        self._problem, self._options, self._after_pass = problem, options, after_pass
        self._shards = cast(PaperShard, Unison(pool))
        self._rng = np.random.default_rng(options.seed)
        self._mass = problem.row_mass(np.arange(len(problem.source)))
        # The rows are cut so that the shards have about as many edges each.
        finders = pool.search(find_neighbours, "shares", "join_neighbours", options.k)[0]
        loads = np.cumsum(finders + options.k)
        cuts = np.searchsorted(loads, np.linspace(0, loads[-1], pool.size + 1), side="right")
        self._shards.enter(cuts)
        self._linearise()
        self._epsilon = _FIRST_EPSILON * problem.random_cost

    def linear_step(self) -> float:
        """Sinkhorn, with ε halved in turn. At the paper's fixed τ it never meets the marginals."""
        wanted = ROUGH
        for _ in range(MAX_PASSES):
            solved = self._shards.sinkhorn(self._epsilon, np.inf, wanted, _MAX_NEWTON_STEPS)
            self._after_pass(solved)
            size = self._problem.gap_scale(solved.bound + solved.bias - self._excess)
            allowed = self._options.tolerance * size
            precise = float(np.clip(_ROUNDING * allowed / self._problem.random_cost, FINEST, ROUGH))
            if solved.bias > _BIAS * allowed:
                self._epsilon /= 2
            elif solved.error <= precise:
                break
            else:
                wanted = precise
        return self._shards.round() - self._value

    def move(self, step: float) -> float:
        self._shards.move(step)
        self._linearise()
        return self._value - self._excess

    def gap(self) -> float:
        gap = self._value - self._shards.bound()
        return max(gap, 0.0) / self._problem.gap_scale(self._value - self._excess)

    def _linearise(self) -> None:
        rows = np.sort(self._rng.choice(len(self._mass), SAMPLES, p=self._mass))
        cols = self._shards.draw(rows, self._rng.random(SAMPLES))
        atoms = Atoms.uniform(rows, cols)
        self._shards.linearise(atoms)
        # ⟨G, Γ⟩ − Q is the mean interaction of two distinct atoms. An atom has none with itself.
        self._excess = self._problem.interaction(rows, cols, atoms).sum() / (SAMPLES - 1)
        self._value = self._shards.value()


@compiled.kernel()
def _fill(starts: Ints, cols: Ints, supply: Floats, demand: Floats) -> Floats:
    """Send what is left along each edge in turn, reducing `supply` and `demand` in place."""
    mass = np.zeros(len(cols))
    for i in range(len(supply)):
        for e in range(starts[i], starts[i + 1]):
            mass[e] = min(supply[i], demand[cols[e]])
            supply[i] -= mass[e]
            demand[cols[e]] -= mass[e]
    return mass
