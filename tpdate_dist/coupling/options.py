"""Settings of the coupling solver."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SolverOptions:
    """How exact a plan must be, and how it is sought.

    tolerance: largest accepted Frank-Wolfe gap, as a share of the objective.
    neighbours: K, the edges sought for each row and each column in one search.
    rounds: most Frank-Wolfe rounds at one level.
    paper: use the paper's fixed support, sampled gradient and step instead of reduced costs.
    certify: take the lower bound over every row however large the slices are. This costs an
        all-pairs product; without it, large slices get a bound from a sample of rows.
    """

    tolerance: float = 0.005
    neighbours: int | None = None
    rounds: int | None = None
    paper: bool = False
    seed: int = 0
    certify: bool = False

    @property
    def k(self) -> int:
        return self.neighbours or (64 if self.paper else 16)

    @property
    def max_rounds(self) -> int:
        return self.rounds or (20 if self.paper else 50)
