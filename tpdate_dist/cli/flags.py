"""One flag for each field of the settings."""

import argparse
from collections.abc import Collection
from dataclasses import fields
from typing import Any

from tpdate_dist.interface.errors import flag, spelled
from tpdate_dist.interface.options import FLAG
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
        text = spelled(field.metadata["help"], "command")
        shape: dict[str, Any] = (
            {"action": "store_true"} if kind is FLAG else {"metavar": kind.metavar}
        )
        if kind.many:
            shape |= {"nargs": "+", "action": "extend"}
        elif kind is not FLAG and field.default is not None:
            text += f" (default: {field.default})"
        groups[title].add_argument(
            flag(field.name), default=argparse.SUPPRESS, help=text.replace("%", "%%"), **shape
        )


def add_contents(parser: argparse.ArgumentParser) -> None:
    """What a prediction holds."""
    parser.add_argument(
        "--counts",
        action="store_true",
        help="every gene in X, on the input's scale, with its noise",
    )
    parser.add_argument(
        "--genes", action="store_true", help="a smooth, log-normalised view of the variable genes"
    )
    parser.add_argument(
        "--label-key",
        nargs="+",
        action="extend",
        metavar="KEY",
        help="obs columns of the input to carry, besides the fit's labels",
    )
    parser.add_argument(
        "--no-texture",
        dest="texture",
        action="store_false",
        help="the even mix of both neighbours, without a measured slice's fine pattern",
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON document")


def given_options(args: argparse.Namespace, of: Any = Settings) -> dict[str, Any]:
    """The settings that were given as flags."""
    return {f.name: getattr(args, f.name) for f in fields(of) if hasattr(args, f.name)}
