"""The coupling's view of a Lagrangian: kinetic shares, which are linear, and interactions."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from tpdate_dist.interface.errors import InputError
from tpdate_dist.lagrangians.kinetic import Kinetic
from tpdate_dist.lagrangians.protocol import Interaction, Lagrangian, Partners
from tpdate_dist.lagrangians.separated import Separated
from tpdate_dist.numerics.arrays import Floats, Ints

_CHUNK_VALUES = 1 << 16


@dataclass(frozen=True)
class Term:
    """On `columns` the action is η/2 (‖x₁ − x₀‖² + ‖y₁ − y₀‖²) plus the `interaction`."""

    columns: slice
    eta: float
    interaction: Interaction | None


def split(lagrangian: Lagrangian, dim: int) -> list[Term]:
    """The terms whose sum is the action on states of `dim` columns."""
    if not isinstance(lagrangian, Separated):
        # Any η gives the right sum, because the interaction is whatever remains. The Lagrangian's
        # own η leaves the least to the interaction, which the coupling only approximates.
        weight = getattr(lagrangian, "eta", 0.0)
        eta = float(weight) if isinstance(weight, Real) else 0.0
        return [Term(slice(0, dim), eta, _interaction(lagrangian, eta, dim))]
    terms = []
    for block, part in lagrangian.parts:
        if block.stop > dim:
            raise InputError(f"{block} lies beyond the {dim} columns of a state. Narrow it.")
        for term in split(part, block.stop - block.start):
            columns = slice(block.start + term.columns.start, block.start + term.columns.stop)
            terms.append(replace(term, columns=columns))
    return terms


def _interaction(lagrangian: Any, eta: float, dim: int) -> Interaction | None:
    # A subclass that changes the action must not inherit the shortcut of its parent.
    for owner in type(lagrangian).__mro__:
        if "action" in vars(owner):
            if owner.__module__.startswith("tpdate_dist.") and "interaction" in vars(owner):
                return lagrangian.interaction(dim)
            break
    return Remainder(lagrangian, eta)


@dataclass(frozen=True)
class Remainder:
    """The interaction of any Lagrangian, from calls of its `action` on bounded chunks."""

    lagrangian: Lagrangian
    eta: float
    compiled: ClassVar[bool] = False

    def mean(self, x0: Floats, x1: Floats, rows: Ints, cols: Ints, partners: Partners) -> Floats:
        y0, y1, weights = partners
        step = max(1, _CHUNK_VALUES // y0.size)
        means = np.empty(len(rows))
        for start in range(0, len(rows), step):
            edges = slice(start, start + step)
            cells = x0[rows[edges]], x1[cols[edges]]
            ends = [np.repeat(x.astype(float), len(weights), axis=0) for x in cells]
            ends += [np.tile(y.astype(float), (len(cells[0]), 1)) for y in (y0, y1)]
            action = np.asarray(self.lagrangian.action(*ends))
            if action.shape != (len(ends[0]),) or not np.isfinite(action).all():
                raise InputError(
                    f"The action of {self.lagrangian!r} must be one finite number for each pair, "
                    f"also where two cells coincide. For {len(ends[0])} pairs it has shape "
                    f"{action.shape} and {np.sum(~np.isfinite(action))} NaN or infinite values."
                )
            rest = action - Kinetic(self.eta).action(*ends)
            means[edges] = rest.reshape(-1, len(weights)) @ weights
        return means
