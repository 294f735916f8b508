"""Fill in serial sections at an even step, as one AnnData with 3D coordinates.

The same command run again keeps the sections that were finished.
"""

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
        "--step", required=True, type=float, metavar="D", help="depth from one section to the next"
    )
    parser.add_argument(
        "--depth-scale",
        type=float,
        metavar="V",
        help="units of x and y in one unit of depth, such as 1000 for µm and mm (default: 1)",
    )
    flags.add_contents(parser)
    parser.add_argument("--out", required=True, metavar="FILE", help="ending in .zarr or .h5ad")
    flags.add_json(parser)
    flags.add_settings(parser, only=flags.RUNNING)


def run(args: argparse.Namespace) -> None:
    settings = Settings(**flags.given_options(args))

    from tpdate_dist.prediction.predict import Contents
    from tpdate_dist.prediction.volume import volume_sections
    from tpdate_dist.runs.run import Run
    from tpdate_dist.store import storage

    fitted = Run.load(storage.absolute(args.run))
    contents = Contents(args.counts, args.genes, False, args.label_key, args.texture)
    sections = volume_sections(fitted, args.step, args.out, contents, args.depth_scale)
    with chatter_to_stderr():
        found = summarise(sections, sections.write(settings))
    (print_json if args.json else print_summary)(found)


def summarise(sections: "Sections", cells: int) -> dict[str, Any]:
    return {"out": sections.out, "cells": cells, "depths": sections.times}


def print_summary(found: dict[str, Any]) -> None:
    print(f"Wrote {found['cells']:,} cells in {len(found['depths']):,} sections to {found['out']}")
