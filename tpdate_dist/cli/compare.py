"""Compare methods over several seeds, beside the trivial baselines.

Prints each score's mean ± standard deviation on the held-out slices. With --out, the same command
run again resumes, and further methods or seeds add to what is there.
"""

import argparse
import math
import sys
from typing import Any

from tpdate_dist.cli import flags
from tpdate_dist.cli.flags import Own
from tpdate_dist.cli.output import chatter_to_stderr, print_json, print_table
from tpdate_dist.interface import options as kinds
from tpdate_dist.interface.settings import METHODS

OPTIONS = {
    "methods": Own(kinds.choices(*METHODS), "the first is judged against the rest (default: all)"),
    "seeds": Own(kinds.COUNT, "how many, counting up from --seed (default: 5)"),
    "metrics": Own(kinds.TEXTS, "scores (default: all)"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_inputs(parser)
    parser.add_argument("--out", metavar="DIR", help="folder for the fits (default: temporary)")
    flags.add_own(parser, OPTIONS)
    flags.add_settings(parser, skip=["method", "flow", "self_driven"])


def run(args: argparse.Namespace) -> None:
    options = flags.given_own(args, OPTIONS) | flags.given_options(args)
    run_with(args.inputs, args.out, options, args.json)


def run_with(data: Any, out: str | None, options: dict[str, Any], as_json: bool) -> None:
    from tpdate_dist.api.compare import compare

    with chatter_to_stderr():
        table = compare(data, out=out, **options)
    rows = table.to_dict("records")
    if as_json:
        print_json({"summary": rows, "scores": table.attrs["scores"]})
    else:
        print_table([_joined(row) for row in rows])
        print()
    print("\n".join(table.attrs["verdict"]), file=sys.stderr if as_json else sys.stdout)


def _joined(row: dict[str, Any]) -> dict[str, Any]:
    cells = {name: row[name] for name in ("time", "method", "seeds")}
    for name in (column.removesuffix("_mean") for column in row if column.endswith("_mean")):
        mean, std = row[f"{name}_mean"], row[f"{name}_std"]
        spread = "" if math.isnan(std) else f" ± {std:.2g}"
        cells[name] = None if math.isnan(mean) else f"{mean:.4g}{spread}"
    return cells
