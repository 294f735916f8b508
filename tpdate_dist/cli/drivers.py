"""Print the genes that foretell becoming some cells, or tell of descending from them."""

import argparse
from typing import Any

from tpdate_dist.cli import flags
from tpdate_dist.cli.output import print_json, print_table
from tpdate_dist.interface import options as kinds
from tpdate_dist.interface.errors import InputError

_LEVEL = 0.05


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="run folder")
    add_cells(parser)
    parser.add_argument(
        "--at", required=True, metavar="T", help="measured slice whose genes are tested"
    )
    parser.add_argument("--top", default=20, metavar="N", help="genes to print (default: 20)")
    parser.add_argument("--out", metavar="FILE", help="CSV file for all genes")
    flags.add_json(parser)


def add_cells(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--time", required=True, metavar="T", help="fitted slice of the cells")
    parser.add_argument(
        "--cells",
        required=True,
        nargs="+",
        action="extend",
        metavar="KEY=LABEL",
        help="their labels in obs columns: any of one column's, in every column that is named",
    )


def chosen_cells(args: argparse.Namespace) -> dict[str, list[str]]:
    cells: dict[str, list[str]] = {}
    for text in args.cells:
        if "=" not in text:
            raise InputError(f"--cells has {text!r}. Give pairs such as cell_type=muscle.")
        key, label = text.split("=", 1)
        cells.setdefault(key, []).append(label)
    return cells


def run(args: argparse.Namespace) -> None:
    from tpdate_dist.fates.genes import drivers
    from tpdate_dist.fates.subset import chosen_rows
    from tpdate_dist.runs.run import Run
    from tpdate_dist.store import storage

    top, cells = kinds.checked("top", kinds.COUNT, args.top), chosen_cells(args)
    if args.out and not args.out.lower().endswith(".csv"):
        raise InputError(f"{args.out} is not the name of a CSV file. End --out in .csv.")
    fitted = Run.load(args.run)
    table = drivers(fitted, args.time, chosen_rows(fitted, args.time, cells), args.at)
    if args.out:
        storage.write_bytes(storage.absolute(args.out), table.to_csv().encode())
    records: Any = table.reset_index().to_dict("records")
    if args.json:
        print_json({"drivers": records})
        return
    print_table(records[:top])
    called = table[table["fdr"] < _LEVEL]["correlation"]
    print(
        f"\nOf {len(table):,} genes, {(called > 0).sum():,} go with these cells and "
        f"{(called < 0).sum():,} against them, at a false discovery rate of {_LEVEL:.0%}."
    )
