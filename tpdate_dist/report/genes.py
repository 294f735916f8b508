"""The genes that pictures can be coloured by."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

from tpdate_dist.data.slices import Slices
from tpdate_dist.figures.colours import Ramp
from tpdate_dist.interface.errors import InputError, did_you_mean
from tpdate_dist.numerics.arrays import Floats, Ints

DEFAULT_GENES = 20
_SAMPLED_SLICES, _SAMPLED_CELLS = 6, 500
_CHUNK = 2048

_Item = TypeVar("_Item")


@dataclass(frozen=True, eq=False)
class Genes:
    """Columns of the decoded expression, or of the features if the run knows no genes."""

    slices: Slices
    columns: Ints
    ramps: list[Ramp]

    @classmethod
    def choose(cls, slices: Slices, names: Sequence[str] | None = None) -> Self:
        """The genes of these `names`, or else the most variable ones, in that order."""
        known = _names(slices)
        rng = np.random.default_rng(0)
        states = [
            piece.states()[rng.permutation(piece.cells)[:_SAMPLED_CELLS]]
            for piece in evenly(slices.fitted, _SAMPLED_SLICES)
        ]
        sample = _expression(slices, np.concatenate(states))
        if names is None:
            columns = np.argsort(-sample.var(axis=0), kind="stable")[:DEFAULT_GENES]
        else:
            columns = np.array([_column(known, name) for name in dict.fromkeys(names)], dtype=int)
        return cls(slices, columns, [Ramp.of(known[k], sample[:, k]) for k in columns])

    def values(self, states: Floats) -> Floats:
        """(cells, genes), without holding every gene of every cell at once."""
        chunks = np.split(states, range(_CHUNK, len(states), _CHUNK))
        return np.concatenate([_expression(self.slices, part)[:, self.columns] for part in chunks])


def _names(slices: Slices) -> list[str]:
    numbered = (f"{slices.feature_key} {k + 1}" for k in range(slices.n_features))
    return list(numbered) if slices.genes is None else slices.genes


def evenly(items: Sequence[_Item], most: int) -> list[_Item]:
    """At most `most` evenly spaced items, with the first and the last."""
    places = np.linspace(0, len(items) - 1, min(len(items), most))
    return [items[round(place)] for place in places]


def _expression(slices: Slices, states: Floats) -> Floats:
    features = states[:, slices.modalities["features"]]
    return features if slices.genes is None else slices.cut_overshoot(slices.decode(features))


def _column(known: list[str], name: str) -> int:
    if name not in known:
        raise InputError(
            f"{name!r} is not among the {len(known):,} genes or features that this run was "
            f"fitted on.{did_you_mean(name, known)}"
        )
    return known.index(name)
