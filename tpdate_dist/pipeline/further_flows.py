"""The optional stages after training: the pair field and the interaction."""

from typing import Any

import numpy as np

from tpdate_dist.flow.options import Base, SelfDriven
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.lagrangians.resolve import load
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.pipeline.couple import Coupling
from tpdate_dist.pipeline.lagrangian import digest
from tpdate_dist.pipeline.train import find_field, learn
from tpdate_dist.pipeline.workplace import Workplace
from tpdate_dist.runs.frame import InCommonFrame
from tpdate_dist.runs.run import Run
from tpdate_dist.store import storage
from tpdate_dist.store.run_folder import Stage, fingerprint

_PROBE = "self_driven"
_PROBED_CELLS = 32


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
    wanted = storage.read_array(interaction.path(_PROBE))
    if np.abs(_probe(run, base) - wanted).max() > 1e-4 * np.abs(wanted).max() + 1e-12:
        raise InputError(
            "self_driven gives other velocities than the function that this interaction was "
            f"learned on top of, {run.settings.self_driven!r}. Pass that one, or fit again."
        )
    return base


def _learn(place: Workplace, run: Run, name: str) -> Stage:
    given = run.settings.self_driven if name == "interaction" else None
    function = None if given is None else load_function(given)
    key = fingerprint(run.trained.fingerprint, name, None if given is None else digest(function))
    stage = find_field(place, name, key)
    if stage.finished:
        return stage
    base: Base | None = None
    if function is not None:
        base = InCommonFrame(function, run.user_frame)
    elif name == "interaction":
        base = storage.read_arrays(run.trained.path("weights"))
    arrays = {_PROBE: _probe(run, base)} if callable(base) else {}
    coupling = Coupling(run.coupled, run.coupled.summary["weights"], {})
    return learn(place, run.settings, run.prepared, run.aligned, coupling, stage, base, arrays)[1]


def _probe(run: Run, base: SelfDriven) -> Floats:
    """b at a few cells and times, by which the function is recognised without its code."""
    cells, fitted = run.states(0), run.slices.fitted
    rows = np.linspace(0, len(cells) - 1, _PROBED_CELLS).astype(int)
    return base(cells[rows], np.linspace(fitted[0].time, fitted[-1].time, _PROBED_CELLS))
