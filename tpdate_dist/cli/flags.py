"""Flags from declarations: those of the settings, and those of a command's own options."""

import argparse
from collections.abc import Collection, Mapping
from dataclasses import fields
from typing import Any, NamedTuple

from tpdate_dist.interface import options as kinds
from tpdate_dist.interface.errors import flag, spelled
from tpdate_dist.interface.options import FLAG, Kind
from tpdate_dist.interface.settings import Settings

# The settings that the commands after a fit take too.
RUNNING = ("engine", "address", "workers", "quiet")

_GROUPS = {
    "sweep": "sweeping",
    "prepare": "reading the input",
    "align": "alignment",
    "couple": "coupling",
    "predict": "coupling",
    "train": "training",
    None: "running",
}


class Own(NamedTuple):
    """An option of one command, which is also a key of a job file.

    Its `flag` is by default made from its name. One that begins with --no- turns the option off.
    """

    kind: Kind
    help: str
    metavar: str | None = None
    required: bool = False
    flag: str = ""


# What a prediction holds.
CONTENTS = {
    "counts": Own(FLAG, "every gene in X, on the input's scale, with its noise"),
    "genes": Own(FLAG, "a smooth, log-normalised view of the variable genes"),
    "label_key": Own(kinds.TEXTS, "further obs columns of the input to carry", "KEY"),
    "texture": Own(
        FLAG,
        "the even mix of both neighbours, without a measured slice's fine pattern",
        flag="--no-texture",
    ),
}
ANNDATA_OUT = Own(kinds.TEXT, "ending in .h5ad or .zarr", "FILE", required=True)


def add_own(parser: argparse.ArgumentParser, options: Mapping[str, Own]) -> None:
    for name, own in options.items():
        shape = _shape(own.kind, own.metavar)
        if own.flag.startswith("--no-"):
            shape["action"] = "store_false"
        elif own.kind.names and not own.kind.many:
            shape["choices"] = own.kind.names
        parser.add_argument(
            own.flag or flag(name), dest=name, required=own.required, help=own.help, **shape
        )


def given_own(args: argparse.Namespace, options: Mapping[str, Own]) -> dict[str, Any]:
    """The checked values of those `options` that have one."""
    given = {name: value for name in options if (value := getattr(args, name)) is not None}
    return {name: kinds.checked(name, options[name].kind, value) for name, value in given.items()}


def add_settings(
    parser: argparse.ArgumentParser,
    *,
    only: Collection[str] | None = None,
    skip: Collection[str] = (),
    of: Any = Settings,
) -> None:
    """Values stay text here, so that the settings check flags and keywords alike."""
    groups: dict[str, Any] = {}
    for field in fields(of):
        if field.name in skip or (only is not None and field.name not in only):
            continue
        title, kind = _GROUPS[field.metadata["stage"]], field.metadata["kind"]
        if title not in groups:
            groups[title] = parser.add_argument_group(title)
        text = spelled(field.metadata["help"], "command").replace("%", "%%")
        if field.default not in (None, "") and kind is not FLAG and not kind.many:
            text += f" (default: {field.default})"
        group = groups[title]
        group.add_argument(flag(field.name), default=argparse.SUPPRESS, help=text, **_shape(kind))


def given_options(args: argparse.Namespace, of: Any = Settings) -> dict[str, Any]:
    """The settings that were given as flags."""
    return {f.name: getattr(args, f.name) for f in fields(of) if hasattr(args, f.name)}


def settings(args: argparse.Namespace) -> Settings:
    return Settings(**given_options(args))


def add_inputs(parser: argparse.ArgumentParser) -> None:
    """What the commands that read slices have in common."""
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="file, folder or URL of slices")
    add_json(parser)


def add_run(parser: argparse.ArgumentParser, text: str = "run folder") -> None:
    """What the commands that compute from a fit have in common."""
    parser.add_argument("run", metavar="RUN", help=text)
    add_json(parser)
    add_settings(parser, only=RUNNING)


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON document")


def _shape(kind: Kind, metavar: str | None = None) -> dict[str, Any]:
    """How argparse is to gather the words of a flag of this kind."""
    if kind is FLAG:
        return {"action": "store_true"}
    several = {"nargs": "+", "action": "extend"} if kind.many else {}
    return {"metavar": metavar or kind.metavar, **several}
