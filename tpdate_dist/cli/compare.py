"""Compare methods over several seeds, beside the trivial baselines.

Prints each score's mean ± standard deviation on the held-out slices. With --out, the same command
run again resumes, and further methods or seeds add to what is there.
"""

import argparse
import math
import sys
from typing import TYPE_CHECKING, Any

from tpdate_dist.cli import flags
from tpdate_dist.cli.output import chatter_to_stderr, print_json, print_table
from tpdate_dist.interface.settings import METHODS

if TYPE_CHECKING:
    import pandas as pd


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="file, folder or URL of slices")
    parser.add_argument("--out", metavar="DIR", help="folder for the fits (default: temporary)")
    parser.add_argument(
        "--methods",
        nargs="+",
        default=METHODS,
        metavar="METHOD",
        help=f"the first is judged against the rest (default: {' '.join(METHODS)})",
    )
    parser.add_argument(
        "--seeds", default=5, metavar="N", help="how many, counting up from --seed (default: 5)"
    )
    parser.add_argument("--metrics", nargs="+", metavar="NAME", help="scores (default: all)")
    flags.add_json(parser)
    flags.add_settings(parser, skip=["method", "flow", "self_driven"])


def run(args: argparse.Namespace) -> None:
    from tpdate_dist.api.compare import compare

    design = {name: getattr(args, name) for name in ("out", "methods", "seeds", "metrics")}
    with chatter_to_stderr():
        table = compare(args.inputs, **design, **flags.given_options(args))
    print_result(table, args.json)


def print_result(table: "pd.DataFrame", as_json: bool) -> None:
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
