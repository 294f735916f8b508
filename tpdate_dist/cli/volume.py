"""Fill in serial sections at an even step, as one AnnData with 3D coordinates.

The same command run again keeps the sections that were finished.
"""

import argparse
from typing import TYPE_CHECKING, Any

from tpdate_dist.cli import flags
from tpdate_dist.cli.flags import Own
from tpdate_dist.cli.output import chatter_to_stderr, print_json
from tpdate_dist.interface import options as kinds

if TYPE_CHECKING:
    from tpdate_dist.prediction.sections import Sections
    from tpdate_dist.runs.run import Run

OPTIONS = {
    "step": Own(kinds.POSITIVE, "depth from one section to the next", "D", required=True),
    "depth_scale": Own(
        kinds.NUMBER,
        "units of x and y in one unit of depth, such as 1000 for µm and mm (default: 1)",
    ),
    **flags.CONTENTS,
    "out": flags.ANNDATA_OUT,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_own(parser, OPTIONS)
    flags.add_run(parser)


def run(args: argparse.Namespace) -> None:
    settings, options = flags.settings(args), flags.given_own(args, OPTIONS)

    from tpdate_dist.runs.run import Run

    wanted = sections(Run.load(args.run), **options)
    with chatter_to_stderr():
        found = summarise(wanted, wanted.write(settings))
    (print_json if args.json else print_summary)(found)


def sections(
    fitted: "Run", step: float, out: str, depth_scale: float | None = None, **held: Any
) -> "Sections":
    from tpdate_dist.prediction.predict import Contents
    from tpdate_dist.prediction.volume import volume_sections

    return volume_sections(fitted, step, out, Contents(**held), depth_scale)


def summarise(sections: "Sections", cells: int) -> dict[str, Any]:
    return {"out": sections.out, "cells": cells, "depths": sections.times}


def print_summary(found: dict[str, Any]) -> None:
    print(f"Wrote {found['cells']:,} cells in {len(found['depths']):,} sections to {found['out']}")
