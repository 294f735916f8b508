"""Print which types the cells of one measured slice become, or come from, in another."""

import argparse
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from tpdate_dist.cli import flags
from tpdate_dist.cli.output import print_json
from tpdate_dist.interface.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="run folder")
    parser.add_argument(
        "--label-key", metavar="KEY", help="obs column of types (default: the fit's only label)"
    )
    parser.add_argument(
        "--from",
        dest="start",
        metavar="T",
        help="fitted slice of the rows (default: a table from each slice to the next)",
    )
    parser.add_argument(
        "--to", dest="end", metavar="T", help="fitted slice of the columns; if earlier, ancestors"
    )
    flags.add_json(parser)


def run(args: argparse.Namespace) -> None:
    from tpdate_dist.fates.lineage import transitions
    from tpdate_dist.runs.run import Run

    if (args.start is None) != (args.end is None):
        raise InputError("--from and --to name the two slices of a table. Give both, or neither.")
    fitted = Run.load(args.run)
    if args.start is None:
        pairs = list(pairwise(piece.time for piece in fitted.slices.fitted))
    else:
        pairs = [(fitted.slices.read_time(args.start), fitted.slices.read_time(args.end))]
    tables = [(*pair, transitions(fitted, *pair, args.label_key)) for pair in pairs]
    if args.json:
        print_json({"transitions": [_record(*table) for table in tables]})
    else:
        print("\n\n".join(_text(*table) for table in tables))


def _record(start: float, end: float, table: "pd.DataFrame") -> dict[str, Any]:
    return {"from": start, "to": end, "shares": table.to_dict("index")}


def _text(start: float, end: float, table: "pd.DataFrame") -> str:
    kin = "descendants" if start < end else "ancestors"
    title = f"Each type at {table.index.name} (rows), and its {kin} at {table.columns.name}:"
    return f"{title}\n{table.to_string(float_format='{:.3f}'.format, index_names=False)}"
