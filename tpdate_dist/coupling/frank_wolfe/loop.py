"""The Frank-Wolfe loop of the paper's Appendix B.8.1. Each round has three steps:

1. G = ∇Q(Γ), the gradient.
2. Π = argmin ⟨G, Π⟩ over all plans, the linear step.
3. Γ ← Γ + step (Π − Γ).
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol


class Program(Protocol):
    """A quadratic program that holds its own Γ, G and Π. It is made with a first G."""

    def linear_step(self) -> float:
        """Step 2: find Π. Return the slope ⟨G, Π − Γ⟩, which is negative if Π leads downhill."""

    def move(self, step: float) -> float:
        """Step 3, and then Step 1 of the next round. Return Q at the new Γ.

        A second call replaces the first: each starts from the Γ that `linear_step` saw.
        """

    def gap(self) -> float:
        """⟨G, Γ⟩ minus a lower bound on ⟨G, Π⟩ over all plans, as a share of Q(Γ)."""


class Outcome(NamedTuple):
    """Why the loop stopped, and its last gap, as `Convergence` reports them."""

    reason: str
    gap: float


def frank_wolfe(
    program: Program,
    *,
    tolerance: float,
    rounds: int,
    fixed_steps: bool = False,
    after_round: Callable[[float, float], None] = lambda objective, gap: None,
) -> Outcome:
    """Minimise Q over plans, and leave the result in `program`.

    Parameters
    ----------
    program
        Holds the plan and computes the three steps.
    tolerance
        The gap at which to stop, as a share of Q.
    rounds
        The most rounds to run.
    fixed_steps
        Take the paper's step 2 / (n + 2) in round n. Otherwise the step is the one that minimises Q
        between Γ and Π.
    after_round
        Is given Q and the gap of each round.
    """
    program.linear_step()
    objective = program.move(1.0)  # Round 0 has the step 1, so no Γ is needed before it.
    for n in range(1, rounds + 1):
        gap = program.gap()
        after_round(objective, gap)
        if gap <= tolerance:
            return Outcome("converged", gap)
        if n == rounds:
            break
        slope = program.linear_step()
        if slope >= 0:
            # Π is no better than Γ, but the search for it may have raised the lower bound.
            gap = program.gap()
            return Outcome("converged" if gap <= tolerance else "no progress", gap)
        if fixed_steps:
            objective = program.move(2 / (n + 2))
            continue
        # Along the segment, Q = Q(Γ) + slope · step + curvature · step². Q(Π) gives the curvature.
        before, objective = objective, program.move(1.0)
        curvature = objective - before - slope
        if 2 * curvature > -slope:
            objective = program.move(-slope / (2 * curvature))
    return Outcome("round limit", gap)
