"""Write the tissue at times within the fitted range, as AnnData."""

import argparse
from typing import TYPE_CHECKING, Any

from tpdate_dist.cli import flags
from tpdate_dist.cli.output import chatter_to_stderr, print_json
from tpdate_dist.interface.settings import Settings

if TYPE_CHECKING:
    from tpdate_dist.prediction.sections import Sections


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="run folder")
    parser.add_argument(
        "--time", required=True, nargs="+", action="extend", metavar="T", help="numbers or labels"
    )
    parser.add_argument(
        "--from",
        dest="source",
        choices=["both", "earlier", "later"],
        default="both",
        help="the neighbouring slice whose cells are carried (default: both)",
    )
    flags.add_contents(parser)
    parser.add_argument("--velocity", action="store_true", help="add each cell's velocities")
    parser.add_argument("--out", required=True, metavar="FILE", help="ending in .h5ad or .zarr")
    flags.add_json(parser)
    flags.add_settings(parser, only=flags.RUNNING)


def run(args: argparse.Namespace) -> None:
    settings = Settings(**flags.given_options(args))

    from tpdate_dist.prediction.predict import Contents
    from tpdate_dist.prediction.sections import Sections
    from tpdate_dist.runs.run import Run
    from tpdate_dist.store import storage

    fitted = Run.load(storage.absolute(args.run))
    contents = Contents(args.counts, args.genes, args.velocity, args.label_key, args.texture)
    sections = Sections.checked("predict", fitted, args.time, contents, args.out, args.source)
    with chatter_to_stderr():
        found = summarise(sections, sections.write(settings))
    (print_json if args.json else print_summary)(found)


def summarise(sections: "Sections", cells: int) -> dict[str, Any]:
    from tpdate_dist.prediction.predict import note_no_genes

    contents, fitted = sections.contents, sections.run
    if not (contents.counts or contents.genes or fitted.slices.feature_key == "X"):
        note_no_genes(fitted)
    return {"out": sections.out, "cells": cells, "times": sections.times}


def print_summary(found: dict[str, Any]) -> None:
    print(f"Wrote {found['cells']:,} cells at {len(found['times'])} time(s) to {found['out']}")
