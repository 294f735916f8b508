"""The optional stages after training: the pair field and the interaction."""

from typing import Any

import numpy as np

from tpdate_dist.flow.options import Base, SelfDriven
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.lagrangians.resolve import load
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.pipeline.couple import Coupling
from tpdate_dist.pipeline.train import find_field, learn
from tpdate_dist.pipeline.user_code import PROBES, digest, present_run, scattered, some_rows
from tpdate_dist.pipeline.workplace import Workplace
from tpdate_dist.runs.frame import InCommonFrame
from tpdate_dist.runs.run import Run
from tpdate_dist.store import storage
from tpdate_dist.store.run_folder import Stage, fingerprint

_PROBE = "self_driven"


def learn_flows(place: Workplace, run: Run) -> tuple[Stage, ...]:
    """A finished stage for each field that the settings' `flow` names."""
    return tuple(_learn(place, run, name) for name in run.settings.flow)


def load_function(given: Any) -> SelfDriven:
    """A function, or the one named "module:function", which this imports."""
    function = load(given) if isinstance(given, str) else given
    if not callable(function):
        raise InputError(f"{Option('self_driven')} is {given!r}. Give a function b(states, times).")
    return function


def trained_base(run: Run, interaction: Stage, given: Any = None) -> Base:
    """The b that `interaction` was learned on. A name that the run holds is never imported."""
    if not storage.exists(interaction.path(_PROBE)):
        if given is not None:
            raise InputError(
                "This interaction was learned on top of the particle field. Drop self_driven, or "
                "fit again with it."
            )
        return storage.read_arrays(run.trained.path("weights"))
    if given is None and not callable(given := run.settings.self_driven):
        raise InputError(
            f"This interaction was learned on top of {given!r}, and a run folder runs no code. "
            "Pass that function, or its name, as self_driven."
        )
    base = InCommonFrame(load_function(given), run.user_frame)
    if not _was_learned_on(interaction, _probe(run, base)):
        raise InputError(
            "self_driven gives other velocities than the function that this interaction was "
            f"learned on top of, {run.settings.self_driven!r}. Pass that one, or fit again."
        )
    return base


def _learn(place: Workplace, run: Run, name: str) -> Stage:
    base: Base | None = None
    arrays, values = {}, None
    if name == "interaction" and run.settings.self_driven is not None:
        base = InCommonFrame(load_function(run.settings.self_driven), run.user_frame)
        arrays = {_PROBE: _probe(run, base)}
        values = digest(arrays.values())
    stage = find_field(place, name, fingerprint(run.trained.fingerprint, name, values))
    if stage.finished:
        return stage
    present = present_run(place.root) if arrays else None
    if present and present.trained.fingerprint == run.trained.fingerprint:
        for kept in present.flows:
            if _was_learned_on(kept, arrays[_PROBE]):
                return kept
    if name == "interaction" and base is None:
        base = storage.read_arrays(run.trained.path("weights"))
    coupling = Coupling(run.coupled, run.coupled.summary["weights"], {})
    return learn(place, run.settings, run.prepared, run.aligned, coupling, stage, base, arrays)[1]


def _probe(run: Run, base: SelfDriven) -> Floats:
    """b at cells of the first and the last slice, and at times all through the series.

    The first 32 rows are the ones that releases up to 0.2.0 kept.
    """
    first, last = run.states(0), run.states(len(run.slices.fitted) - 1)
    start, end = run.slices.fitted[0].time, run.slices.fitted[-1].time
    few = base(first[np.linspace(0, len(first) - 1, 32).astype(int)], np.linspace(start, end, 32))
    rows, fractions, *_ = scattered(PROBES // 2)
    times = start + (end - start) * fractions
    return np.vstack([few, *(base(some_rows(cells, rows), times) for cells in (first, last))])


def _was_learned_on(field: Stage, values: Floats) -> bool:
    """Whether `field` was learned on top of a function whose `_probe` gave these values."""
    if not storage.exists(field.path(_PROBE)):
        return False
    kept = storage.read_array(field.path(_PROBE))
    return bool(np.abs(values[: len(kept)] - kept).max() <= 1e-4 * np.abs(kept).max() + 1e-12)
