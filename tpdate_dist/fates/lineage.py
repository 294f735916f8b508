"""Where cells come from and go to: by the plans between slices, and by the flow in between.

The plans γ_a, …, γ_(b−1) from slice a to slice b compose to Γ = Π_k γ_k diag(γ_kᵀ1)⁻¹. Γ_ij is
the share of cell j's ancestry that lies in cell i, so row i sums to that cell's number of
descendants, growth included. Γ fills in with every factor: it is applied, and never formed.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, diags_array, sparray

from tpdate_dist.data.slices import Slice
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.interface.settings import Time
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.pipeline.priors import UNLABELLED
from tpdate_dist.prediction.columns import label_column
from tpdate_dist.prediction.moment import locate, measured_index
from tpdate_dist.prediction.motion import followed_states
from tpdate_dist.runs.run import Run
from tpdate_dist.runs.samples import cell_weights

MOST_TYPES = 5000
_TYPES_AT_ONCE = 32


def transitions(run: Run, earlier: Time, later: Time, label_key: str | None = None) -> pd.DataFrame:
    """For each type at the first time (a row, summing to 1), its descendants' types at the second.

    With the later time first, a row has the types of its ancestors. Under a partial overlap, a type
    without relatives has no row.
    """
    table = descent(run, *_ends(run, earlier, later), label_key)
    table = table[table.any(axis=1)]
    return table.div(table.sum(axis=1), axis=0)


def descent(run: Run, start: int, end: int, label_key: str | None) -> pd.DataFrame:
    """Γ summed by the types of fitted slices `start` (rows) and `end`, in cells of the later."""
    (rows, row_names), (columns, column_names) = (
        _types(run, run.slices.fitted[index], label_key) for index in (start, end)
    )
    factors = _factors(run, start, end)
    table = np.vstack([
        (columns.T @ _push(factors, rows[:, first : first + _TYPES_AT_ONCE].toarray())).T
        for first in range(0, len(row_names), _TYPES_AT_ONCE)
    ])  # fmt: skip
    return pd.DataFrame(table, row_names, column_names)


def relatives(run: Run, time: Time, rows: Ints, at: Time, *, forwards: bool) -> pd.DataFrame:
    """The descendants, or else the ancestors, among the cells `at` a time of the `rows` at `time`.

    `weight` is their distribution, and `fraction` the part of each cell's lineage in `rows`.
    """
    start, end = _ends(run, time, at)
    if forwards != (start < end):
        kind, side = ("Descendants", "later") if forwards else ("Ancestors", "earlier")
        raise InputError(
            f"{kind} of cells at {time} cannot be at {at}. Give a time that is {side}."
        )
    chosen, every = kinship(run, start, rows, end)
    require_relatives(run, start, end, chosen)
    columns = {"weight": chosen / chosen.sum(), "fraction": chosen / np.where(every, every, 1)}
    return pd.DataFrame(columns, index=list(run.slices.fitted[end].names()))


def kinship(run: Run, start: int, rows: Ints, end: int) -> tuple[Floats, Floats]:
    """For each cell of fitted slice `end`: Γ summed over these `rows` of `start`, and over all."""
    weights = np.zeros((run.slices.fitted[start].cells, 2))
    weights[rows, 0] = weights[:, 1] = 1
    chosen, every = _push(_factors(run, start, end), weights).T
    return chosen, every


def require_relatives(run: Run, start: int, end: int, chosen: Floats) -> None:
    """Refuse cells of `start` whose `kinship` with the cells of `end` is all 0."""
    if not chosen.any():
        first, second = (run.slices.fitted[index].label for index in (start, end))
        why = (
            "they lie outside the tissue that the slices share. Choose those with obs['shared']"
            if run.settings.overlap == "partial"
            else f"{Option('allowed_transitions')} lets them die out. Choose others"
        )
        raise InputError(f"These cells at {first} have no relatives at {second}: {why}.")


def trajectories(run: Run, time: Time, rows: Ints, times: Sequence[Time]) -> Floats:
    """The positions (times, rows, dims), in the user's units, of the `rows` of a fitted slice."""
    slices = run.slices
    moments = [locate(slices, at) for at in times]
    states = followed_states(run, measured_index(slices, time), np.asarray(rows), moments)
    return slices.to_user(states[..., slices.modalities["spatial"]])


def _ends(run: Run, first: Time, second: Time) -> tuple[int, int]:
    start, end = (measured_index(run.slices, time) for time in (first, second))
    if start == end:
        raise InputError(f"{first} and {second} are the same slice. Give two different times.")
    return start, end


def _factors(run: Run, start: int, end: int) -> list[sparray]:
    """The matrices that take values on the cells of `start` to those of `end`, in order."""
    plans = (run.plan(pair).astype(float) for pair in range(*sorted((start, end))))
    totals = ((plan, plan.sum(axis=0)) for plan in plans)
    factors = [plan @ diags_array(1 / np.where(total, total, 1)) for plan, total in totals]
    factors.append(diags_array(cell_weights(run.slices.fitted[max(start, end)])))
    return [factor.T for factor in factors] if start < end else factors[::-1]


def _push(factors: Sequence[sparray], values: Floats) -> Floats:
    for factor in factors:
        values = factor @ values
    return values


def _types(run: Run, piece: Slice, label_key: str | None) -> tuple[csr_array, pd.Index]:
    """Which type each cell has, (cells, types), and the types' names."""
    labels = label_column(run, piece, label_key).remove_unused_categories()
    if labels.isna().any():
        labels = labels.set_categories(labels.categories.union([UNLABELLED], sort=False))
        labels = labels.fillna(UNLABELLED)
    if (count := len(labels.categories)) > MOST_TYPES:
        raise InputError(
            f"Slice {piece.label} has {count:,} different labels, and a table takes at most "
            f"{MOST_TYPES:,}. Give a {Option('label_key')} of cell types or regions."
        )
    members = csr_array((np.ones(piece.cells), (np.arange(piece.cells), labels.codes)))
    return members, pd.Index(labels.categories, name=piece.label)
