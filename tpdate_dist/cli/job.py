"""A job file: one fit, sweep or comparison, with its inputs and options, in YAML.

The job of a fit can also say what to make from the model.
"""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

from tpdate_dist.cli import compare, predict, report, volume
from tpdate_dist.cli.job_yaml import Entry, guess
from tpdate_dist.interface import options as kinds
from tpdate_dist.interface.errors import InputError
from tpdate_dist.interface.options import Kind
from tpdate_dist.interface.settings import Settings
from tpdate_dist.tuning.options import SweepOptions

_SQLITE = "sqlite:///"
# At the start of a product's `out`, this stands for the job's, so that --out moves both.
IN_RUN = "$out"


def _kinds_of(options: type) -> dict[str, Kind]:
    return {own.name: own.metadata["kind"] for own in fields(options)}


# What each command takes besides the settings, or in place of them.
ARGUMENTS: dict[str, dict[str, Kind]] = {
    "fit": {},
    "sweep": _kinds_of(SweepOptions),
    "compare": {name: own.kind for name, own in compare.OPTIONS.items()},
}
# The commands whose results a fit's job can make afterwards, with the same options.
PRODUCTS = {"predict": predict, "volume": volume, "report": report}
_COMMAND = kinds.choice(*ARGUMENTS)


@dataclass(frozen=True)
class Simulation:
    kind: str
    cells: int | None = None
    seed: int = 0


@dataclass(frozen=True)
class Job:
    """`options` are the keywords of the command's function. Paths are as they were written.

    `products` has the options of each of PRODUCTS that is to be made.
    """

    command: str
    inputs: tuple[str, ...] | Simulation
    out: str
    options: Mapping[str, Any]
    products: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    @property
    def names_code(self) -> bool:
        return "lagrangian" in self.options or "self_driven" in self.options

    def relative_paths(self) -> list[str]:
        files = () if isinstance(self.inputs, Simulation) else self.inputs
        paths = [*files, *self.options.get("coordinates", ()), self.out, self._database()]
        paths += [own.get("out") for own in self.products.values() if not _in_run(own)]
        return [path for path in paths if path and _is_relative(path)]

    def within(self, folder: Path) -> Self:
        """The same job, with its relative paths starting from `folder`."""

        def place(path: str) -> str:
            return str(folder / path) if _is_relative(path) else path

        options = dict(self.options)
        if "coordinates" in options:
            options["coordinates"] = tuple(map(place, options["coordinates"]))
        if database := self._database():
            options["tracking_uri"] = _SQLITE + place(database)
        files = self.inputs
        inputs = files if isinstance(files, Simulation) else tuple(map(place, files))
        out = place(self.out)
        products = {
            name: {**own, "out": place(own["out"].replace(IN_RUN, out.rstrip("/"), _in_run(own)))}
            if "out" in own
            else own
            for name, own in self.products.items()
        }
        return replace(self, inputs=inputs, out=out, options=options, products=products)

    def _database(self) -> str | None:
        uri = self.options.get("tracking_uri", "")
        return uri.removeprefix(_SQLITE) if uri.startswith(_SQLITE) else None


def read_job(file: Path, out: str | None = None) -> Job:
    """Check all that needs neither the inputs nor the user's code. `out` overrules the file's."""
    entries = Entry.of_file(file).entries()
    command = ("command" in entries and entries["command"].read(_COMMAND)) or "fit"
    valid = {"command": _COMMAND, "inputs": kinds.TEXTS, "out": kinds.TEXT}
    valid |= _kinds_of(Settings) | ARGUMENTS[command]
    options, products = {}, dict[str, dict[str, Any]]()
    for key, entry in entries.items():
        _check_key(entry, command, valid)
        if key in PRODUCTS:
            products |= _product(entry)
        elif (value := _read(entry, valid[key])) is not None and key != "command":
            options[key] = value

    inputs, written = options.pop("inputs", None), options.pop("out", None)
    if not inputs:
        raise InputError(f"{file} has no inputs. Add a line such as `inputs: slices.h5ad`.")
    if not (out := out or written):
        raise InputError(f"{file} names no folder for the results. Add a line such as `out: run`.")
    try:
        _check_together(command, options)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    return Job(command, inputs, out, options, products)


def as_written_in(file: Path, path: str | None) -> str | None:
    """A path from the command line, as the job file would have it."""
    if path and _is_relative(path):
        return os.path.relpath(os.path.realpath(path), file.parent.resolve())
    return path


@contextmanager
def modules_beside(file: Path, job: Job) -> Iterator[None]:
    """Let the code that the job names be imported from the folder of its file."""
    before = list(sys.path)
    if job.names_code:
        sys.path.insert(0, str(file.parent.resolve()))
    try:
        yield
    finally:
        sys.path[:] = before


def _check_key(entry: Entry, command: str, valid: Mapping[str, Kind]) -> None:
    for other, own in ARGUMENTS.items():
        # A fit has no arguments of its own, and is alone in having products.
        if entry.key in (own or PRODUCTS) and other != command and entry.key not in valid:
            raise entry.refusal(
                f"{entry.key!r} is not for a {command}. Drop it, or set `command: {other}`."
            )
    entry.check_key([*valid, *PRODUCTS] if command == "fit" else valid)


def _check_together(command: str, options: Mapping[str, Any]) -> None:
    own = {key: value for key, value in options.items() if key in ARGUMENTS[command]}
    settings = Settings(**{key: value for key, value in options.items() if key not in own})
    if command == "sweep":
        SweepOptions(**own).axes(settings)
    if "metrics" in own:
        from tpdate_dist.evaluation.score import ALL_METRICS

        kinds.checked("metrics", kinds.choices(*ALL_METRICS), own["metrics"])


def _read(entry: Entry, kind: Kind) -> Any:
    if entry.key == "inputs" and entry.is_mapping:
        return _simulation(entry)
    if entry.is_mapping and kind in (kinds.TEXTS, kinds.TIMES):
        raise entry.refusal(f"{entry.key} is a mapping. Give {kind.wanted}, as in [a, b].")
    return entry.read(kind, guess if kind is kinds.LAGRANGIAN else str)


def _product(entry: Entry) -> dict[str, dict[str, Any]]:
    """{name: options} of a product, or nothing if it is `false`. `true` means its defaults."""
    declared, options = PRODUCTS[entry.key].OPTIONS, {}
    if entry.is_mapping:
        valid = {name: own.kind for name, own in declared.items()}
        options = entry.read_all(valid | ({"from": valid["source"]} if "source" in valid else {}))
        if "from" in options:
            options["source"] = options.pop("from")
    elif (value := entry.value(guess)) is False:
        return {}
    elif value not in (True, None):
        raise entry.refusal(f"{entry.key} is {value!r}. Give its options, such as {{out: FILE}}.")
    if missing := [key for key, own in declared.items() if own.required and key not in options]:
        raise entry.refusal(f"{entry.key} lacks {' and '.join(missing)}. Add that below it.")
    endings = (".html", ".htm") if entry.key == "report" else (".h5ad", ".zarr")
    if not options.get("out", endings[0]).lower().endswith(endings):
        raise entry.refusal(f"the out of {entry.key} must end in {' or '.join(endings)}.")
    if options.get("counts") and options.get("genes"):
        raise entry.refusal("both counts and genes would fill X. Give one of them.")
    return {entry.key: options}


def _in_run(product: Mapping[str, Any]) -> bool:
    return bool(product.get("out", "").startswith(IN_RUN))


def _simulation(inputs: Entry) -> Simulation:
    from tpdate_dist.datasets.simulate import KINDS

    valid = {"simulate": kinds.choice(*KINDS), "cells": kinds.COUNT, "seed": kinds.SEED}
    if "simulate" not in (values := inputs.read_all(valid)):
        raise inputs.refusal("inputs names no simulation. Give files, or {simulate: tissue}.")
    return Simulation(values.pop("simulate"), **values)


def _is_relative(path: str) -> bool:
    return "://" not in path and not os.path.isabs(os.path.expanduser(path))
