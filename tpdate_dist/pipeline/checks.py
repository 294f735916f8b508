"""Every refusal that needs no heavy work. Nothing is written before they pass."""

import os
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from tpdate_dist.data.chunk_units import chunk_memory
from tpdate_dist.execution.engine import (
    CPU_COUNT,
    DEFAULT_WORKERS,
    check_device,
    cluster_address,
    open_engine,
)
from tpdate_dist.inputs.open import Inputs, open_inputs
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.interface.settings import Settings
from tpdate_dist.lagrangians.choice import choose
from tpdate_dist.pipeline.memory import check_memory
from tpdate_dist.pipeline.priors import check_priors
from tpdate_dist.readers.matrices import StoredMatrix
from tpdate_dist.store import storage
from tpdate_dist.units import Unit

# Fewer values than this are scanned in less time than it takes to share them out.
_MANY_VALUES = 4_000_000


def check_inputs(data: Any, settings: Settings) -> Inputs:
    check_device(settings)
    if settings.lagrangian is not None:
        choose(settings.method, {"spatial": (1, 0)}, {"spatial": slice(0, 2)}, settings.lagrangian)
    inputs = open_inputs(data, settings, partial(scan_in_parallel, input_files(data), settings))
    _check_named_slices(inputs, settings)
    check_priors(inputs, settings)
    check_memory(inputs, settings)
    return inputs


def scan_in_parallel(
    files: Sequence[str],
    settings: Settings,
    scan: Callable[..., Any],
    tasks: Sequence[tuple[Any, ...]],
) -> list[Any]:
    """Scan each slice's chunks: on the cluster if it can read the `files`, or else in threads."""
    chunks = [chunk for own, *_ in tasks for chunk in own]
    if sum(len(chunk.rows) * len(chunk.columns) for chunk in chunks) < _MANY_VALUES:
        return [scan(*task) for task in tasks]
    if not (cluster_address(settings) and all(isinstance(c.matrix, StoredMatrix) for c in chunks)):
        settings = Settings(
            engine="local", workers=min(settings.workers or DEFAULT_WORKERS, CPU_COUNT)
        )
    units = [
        Unit("check", "reading the input", partial(scan, own, *rest), memory=chunk_memory(own))
        for own, *rest in tasks
    ]
    with open_engine(settings, 0) as engine:
        return list(engine.sharing(files, []).run(units))


def input_files(data: Any) -> list[str]:
    given = data if isinstance(data, list | tuple) else [data]
    return [storage.absolute(item) for item in given if isinstance(item, str | os.PathLike)]


def _check_named_slices(inputs: Inputs, settings: Settings) -> None:
    fitted = [s for s in inputs.slices if not s.held_out]
    turned = [name for name, flip in (settings.flip or {}).items() if flip]
    _times(Option("flip"), settings.flip or (), inputs)
    if fitted[0].time in _times(Option("flip"), turned, inputs):
        raise InputError(
            f"{Option('flip')} turns slice {fitted[0].label} over, but the first slice sets the "
            "frame. Flip the others instead."
        )
    weighed = _times(Option("total_mass"), settings.total_mass or (), inputs)
    if weighed and (missing := [s.label for s in fitted if s.time not in weighed]):
        raise InputError(
            f"{Option('total_mass')} has no value for {len(missing)} slice(s): "
            f"{', '.join(missing)}. Give one for every fitted slice."
        )


def _times(option: Option, names: Iterable[str], inputs: Inputs) -> set[float]:
    """The times of the slices that `names` stand for, each a label or a number."""
    times = {name: inputs.clock.read(name) for name in names}
    for name, time in times.items():
        if all(time != s.time for s in inputs.slices):
            labels = ", ".join(s.label for s in inputs.slices)
            raise InputError(f"{option} names {name!r}, which is no slice. Use one of {labels}.")
    return set(times.values())
