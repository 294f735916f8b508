"""What a solve gives: its plan, in one part for each shard, and its convergence."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from tpdate_dist.coupling.parallel import Arrays
from tpdate_dist.interface.errors import Option

_ADVICE = {
    "converged": "",
    "round limit": f"Raise {Option('rounds')}, or accept a wider gap with {Option('tolerance')}.",
    "no progress": f"Raise {Option('neighbours')}, or accept a wider gap with "
    f"{Option('tolerance')}.",
    "inexact gradient": (
        "The cost is too small beside the interaction for its gap to be trusted. Give the "
        "features or the kinetic term more weight, or accept a wider gap with "
        f"{Option('tolerance')}."
    ),
}


@dataclass(frozen=True)
class Convergence:
    """The record of one solve.

    reason: why it stopped: "converged", "round limit", "no progress", or "inexact gradient" when
        the gap is small but `gradient_error` is too large for that to mean much.
    objectives: Q(Γ) after each Frank-Wolfe round, from the coarsest level to the whole slices.
    cells: the source cells that each of those rounds worked on.
    gap: ⟨∇Q(Γ), Γ⟩ minus a lower bound on it over all plans, as a share of Q(Γ).
    bound: "exact" (every pair of cells was priced), "sampled" (a sample of rows was, and the
        gap includes three standard errors) or "support" (only the paper's edges were).
    row_error, column_error: L1 distances of the plan's marginals from the wanted ones.
    gradient_error: root mean square error of the low-rank gradient, as a share of Q(Γ).
    """

    reason: str
    objectives: tuple[float, ...]
    cells: tuple[int, ...]
    gap: float
    bound: str
    row_error: float
    column_error: float
    edges: int
    gradient_error: float = 0.0

    @property
    def converged(self) -> bool:
        return self.reason == "converged"

    @property
    def objective(self) -> float:
        return self.objectives[-1]

    @property
    def advice(self) -> str:
        """What to change, if the solve has not converged."""
        return _ADVICE[self.reason]

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"objectives": list(self.objectives), "cells": list(self.cells)}

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> Self:
        history: dict[str, Any] = {name: tuple(record[name]) for name in ("objectives", "cells")}
        return cls(**(record | history))


def assemble(parts: Sequence[Arrays], shape: tuple[int, int]) -> csr_array:
    """One plan from parts that each hold "rows", "cols" and "mass"."""
    rows, cols, mass = (np.concatenate([p[key] for p in parts]) for key in ("rows", "cols", "mass"))
    return csr_array((mass, (rows.astype(np.int32), cols.astype(np.int32))), shape=shape)
