"""What the user knows beforehand: which labels may become which, and each cell's growth."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.sparse import coo_array

from tpdate_dist.coupling.allowed import Allowed
from tpdate_dist.coupling.result import Convergence
from tpdate_dist.data.slices import Slice, Slices
from tpdate_dist.execution.coupling.solve import PairJob, couple_pair
from tpdate_dist.inputs.open import Inputs
from tpdate_dist.interface.errors import InputError, Option, TpdateError, did_you_mean, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import listing
from tpdate_dist.lagrangians import Kinetic, Separated
from tpdate_dist.numerics.arrays import Bools, Floats, Ints
from tpdate_dist.store import plans, storage

UNLABELLED = "(no label)"
# What a forbidden pair costs, in units of the cost of a random pairing. A high cost makes a solve
# slow, so the next is tried only if the plan would rather pay this one.
_PENALTIES = 8, 80, 800, 8000
# A label that the table makes grow more than this, against the whole slice, gets a warning.
_PLAUSIBLE_GROWTH = 10
_TABLE = Option("allowed_transitions")

Labels = Mapping[str, pd.Categorical]
Fates = Mapping[str, Sequence[str]]  # What each listed label may become.


def check_priors(inputs: Inputs, settings: Settings) -> None:
    """Refuse what can be refused before any work.

    Where samples or a partial overlap change the labels' masses, those are checked with the plan.
    """
    expected_growth(inputs, settings)
    if not (wanted := settings.allowed_transitions):
        return
    key = _column_of(wanted, [piece.labels(settings.label_key) for piece in inputs.joined])
    fitted = [(s, s.labels([key])[key]) for s in inputs.joined if not s.held_out]
    times, lasting = [s.time for s in inputs.joined], set()
    for (first, earlier), (second, later) in pairwise(fitted):
        if settings.overlap == "full" and not settings.sample_key:
            ends = {first.label: earlier, second.label: later}
            fates = _across(wanted, times, first.time, second.time)
            _between(fates, ends, np.ones(len(earlier)), settings.growth)
        lasting |= set(earlier.categories) & set(later.categories)
    if leaving := sorted(name for name in lasting if name not in wanted.get(name, [name])):
        warn(
            f"{_TABLE} lets no cell stay {listing(leaving, 10)}, though neighbouring slices both "
            "have such cells. If a label may stay as it is, list it among what it may become."
        )


def expected_growth(inputs: Inputs, settings: Settings) -> list[Floats]:
    """The column `growth_key` of each fitted slice but the last, if there is such a key."""
    if (key := settings.growth_key) is None:
        return []
    if not settings.growth:
        raise InputError(
            f"{Option('growth_key')} is a prior for growth. Add {Option('growth', True)}."
        )
    columns = []
    for piece in [piece for piece in inputs.joined if not piece.held_out][:-1]:
        if key not in (obs := piece.obs):
            raise InputError(
                f"Slice {piece.label} has no obs[{key!r}].{did_you_mean(key, map(str, obs))} Give "
                f"{Option('growth_key')} one of {listing(list(map(str, obs)), 30)}."
            )
        values = pd.to_numeric(obs[key].astype(object), errors="coerce").to_numpy(float)
        faults = {"missing or no finite number": ~np.isfinite(values), "negative": values < 0}
        faults["0"] = (values == 0) & ~values.any()
        for fault, cells in faults.items():
            if cells.any():
                raise InputError(
                    f"obs[{key!r}] is {fault} for {cells.sum():,} of the {len(values):,} cells of "
                    f"slice {piece.label}. {Option('growth_key')} takes each cell's expected "
                    "number of descendants: give 1 where nothing is known, and exp(score) for a "
                    "score or a rate that can be negative."
                )
        columns.append(values)
    return columns


def digest(columns: Sequence[Floats]) -> str:
    return hashlib.sha256(np.concatenate(columns).tobytes()).hexdigest()


def keep_expected_growth(slices: Slices, columns: Sequence[Floats]) -> None:
    for piece, values in zip(slices.fitted, columns, strict=False):
        storage.write_array(expected_growth_url(piece), values)


def expected_growth_url(piece: Slice) -> str:
    return storage.join(piece.url, "expected-growth")


def allowed_between(
    settings: Settings, slices: Slices, pair: int, rows: Ints, cols: Ints, mass: Floats
) -> Allowed | None:
    """The table for the pair's cells `rows`, of this `mass`, and `cols`, if it forbids any pair."""
    if not (wanted := settings.allowed_transitions):
        return None
    every, (first, second) = (*slices.fitted, *slices.held_out), slices.fitted[pair : pair + 2]
    key = _column_of(wanted, [piece.labels() for piece in every])
    ends = {s.label: s.labels()[key][own] for s, own in ((first, rows), (second, cols))}
    fates = _across(wanted, [piece.time for piece in every], first.time, second.time)
    allowed = _between(fates, ends, mass, settings.growth)
    if settings.growth:
        _warn_of_forced_growth(allowed.growth(mass), ends)
    return None if allowed.table.all() else allowed


def couple_allowed(job: PairJob, allowed: Allowed) -> tuple[Convergence, coo_array]:
    """Solve the job for a plan with no mass on a forbidden pair."""
    problem, (x, y, constant) = job.problem(), allowed.coordinates()
    source, target = (f"{job.scratch}-labelled-{side}" for side in ("source", "target"))
    storage.write_array(source, np.hstack([problem.source, x]))
    storage.write_array(target, np.hstack([problem.target, y]))
    width = problem.source.shape[1]
    for factor in _PENALTIES:
        penalty = factor * problem.random_cost
        own, added = slice(0, width), slice(width, width + x.shape[1])
        attempt = replace(
            job,
            source=source,
            target=target,
            lagrangian=Separated([(own, job.lagrangian), (added, Kinetic(penalty / 2))]),
            constant=constant * penalty / 2,
            scratch=f"{job.scratch}-{factor}",
            out=f"{job.scratch}-{factor}-plan",
        )
        solve = couple_pair(attempt)
        plan = plans.read_plan(attempt.out).tocoo()
        paid = penalty * plan.data[allowed.forbidden(plan)].sum()
        gap = max(solve.gap, job.options.tolerance) * attempt.problem().gap_scale(solve.objective)
        if paid <= gap:
            return solve, allowed.enforce(plan).tocoo()
    raise TpdateError(
        f"The pairs of cells that {_TABLE} leaves cost over {factor:,} times as much as random "
        "ones. Look for mislabelled or outlying cells, or allow more transitions."
    )


def _column_of(wanted: Fates, slices: Sequence[Labels]) -> str:
    """The first of the fit's label columns that has every label of the table."""
    named = {*wanted, *(name for names in wanted.values() for name in names)}
    known = {key: {name for own in slices for name in own[key].categories} for key in slices[0]}
    key = min(known, key=lambda key: len(named - known[key]))
    if unknown := sorted(named - known[key]):
        raise InputError(
            f"{_TABLE} names {listing(unknown, 10)}, which no cell has in obs[{key!r}]."
            f"{did_you_mean(unknown[0], known[key])} Its labels are "
            f"{listing(sorted(known[key]), 30)}."
        )
    return key


def _across(wanted: Fates, times: Iterable[float], start: float, end: float) -> Fates:
    """The table from `start` to `end`, with one more step for each of the `times` between them.

    So a table means the same whichever slices are held out. A label that can reach an unlisted
    one on the way may become anything.
    """
    fates = wanted
    for _ in {time for time in times if start < time < end}:
        fates = {
            name: [fate for step in steps for fate in wanted[step]]
            for name, steps in ((name, set(own)) for name, own in fates.items())
            if steps <= set(wanted)
        }
    return fates


def _warn_of_forced_growth(factors: Floats, ends: Labels) -> None:
    """`factors` are the earlier cells' relative growth that the table alone demands."""
    (first, labels), (second, _) = ends.items()
    of_labels = pd.Series(factors).groupby(_named(labels)).max()
    if len(dead := of_labels.index[of_labels == 0]):
        warn(
            f"{_TABLE} lets {listing(dead, 10)} of slice {first} become nothing that slice "
            f"{second} has, so those cells die. If they do not, list what they become."
        )
    if (most := of_labels.max()) > _PLAUSIBLE_GROWTH:
        warn(
            f"To obey {_TABLE}, {of_labels.idxmax()!r} of slice {first} must grow {most:,.0f} "
            f"times as much as the whole slice by slice {second}. If it does not, allow other "
            "labels to become what it does."
        )


def _named(labels: pd.Categorical) -> pd.Series:
    return pd.Series(np.where(labels.isna(), UNLABELLED, np.asarray(labels, object)), dtype=object)


def _between(wanted: Fates, ends: Labels, mass: Floats, growth: bool) -> Allowed:
    """The table between two slices, whose labels are under their names, if a plan can obey it."""
    (rows, earlier), (cols, later) = (pd.factorize(_named(own), sort=True) for own in ends.values())
    table = np.array([later.isin([*wanted.get(name, later), UNLABELLED]) for name in earlier])
    allowed, (first, second) = Allowed(table, rows, cols), ends

    def named(names: Iterable[str], which: Bools | np.bool_) -> str:
        return listing(list(np.array(names)[which]), 10)

    if (orphans := ~table.any(axis=0)).any():
        raise InputError(
            f"No plan can obey {_TABLE}: slice {second} has {named(later, orphans)}, and none of "
            f"the labels of slice {first} ({listing(list(earlier), 10)}) may become that. Allow "
            "one to. A label may stay as it is only if its own list has it."
        )
    if not growth and (unfilled := allowed.unfilled(mass)).any():
        sources, (a, b) = table[:, unfilled].any(axis=1), allowed.shares(mass)
        raise InputError(
            f"No plan can obey {_TABLE}: {100 * b[unfilled].sum():.4g}% of slice {second} is "
            f"{named(later, unfilled)}, but only {100 * a[sources].sum():.4g}% of slice {first} "
            f"may become that ({named(earlier, sources)}), while {named(earlier, ~sources)} may "
            f"not. Allow more transitions, or add {Option('growth', True)} to let the labels grow "
            "at different rates."
        )
    return allowed
