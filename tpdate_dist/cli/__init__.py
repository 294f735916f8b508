"""The `tpdate` command.

A command is a module with `add_arguments(parser)` and `run(args)`, and its docstring is its help.
It imports what is heavy inside `run`, which may return an exit status.
"""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from importlib import import_module

from tpdate_dist import __version__
from tpdate_dist.cli import process
from tpdate_dist.cli.output import plain_messages, survive_any_encoding
from tpdate_dist.interface.errors import InputError, TpdateError
from tpdate_dist.interface.messages import speaking

COMMANDS = [
    "demo",
    "simulate",
    "inspect",
    "fit",
    "predict",
    "evaluate",
    "transitions",
    "drivers",
    "volume",
    "section",
    "voxels",
    "structures",
    "report",
    "plot",
    "compare",
    "sweep",
    "run",
    "submit",
    "ui",
]


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="tpdate",
        description="Reconstruct the tissue between spatial transcriptomics slices.",
        epilog="Exit status: 0 done, 2 bad input or usage, 1 anything else.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"tpdate-dist {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = import_module(f"{__name__}.{name}")
        text = module.__doc__ or ""
        command = commands.add_parser(
            name, help=text.partition("\n")[0], description=text, allow_abbrev=False
        )
        # Before Python 3.14, argparse takes values such as -1e-3, -2h or -0.04=yes for flags.
        command._negative_number_matcher = re.compile(r"-\.?\d")
        command.set_defaults(handler=module.run, dialect="command")
        module.add_arguments(command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        process.tune()
    survive_any_encoding()
    args = build_parser().parse_args(argv)
    try:
        with plain_messages(quiet=getattr(args, "quiet", False)), speaking(args.dialect):
            status = args.handler(args) or 0
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone. Without this, Python complains again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (TpdateError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("Interrupted. The same command carries on from here.", file=sys.stderr)
        return 130
    return status
