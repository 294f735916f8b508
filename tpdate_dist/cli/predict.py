"""Write the tissue at times within the fitted range, as AnnData."""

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
    "time": Own(kinds.TIMES, "numbers or labels", required=True),
    "source": Own(
        kinds.choice("both", "earlier", "later"),
        "the neighbouring slice whose cells are carried (default: both)",
        flag="--from",
    ),
    **flags.CONTENTS,
    "velocity": Own(kinds.FLAG, "add each cell's velocities"),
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


def sections(fitted: "Run", time: Any, out: str, source: str = "both", **held: Any) -> "Sections":
    from tpdate_dist.prediction.predict import Contents
    from tpdate_dist.prediction.sections import Sections

    return Sections.checked("predict", fitted, time, Contents(**held), out, source)


def summarise(sections: "Sections", cells: int) -> dict[str, Any]:
    from tpdate_dist.prediction.predict import note_no_genes

    contents, fitted = sections.contents, sections.run
    if not (contents.counts or contents.genes or fitted.slices.feature_key == "X"):
        note_no_genes(fitted)
    return {"out": sections.out, "cells": cells, "times": sections.times}


def print_summary(found: dict[str, Any]) -> None:
    print(f"Wrote {found['cells']:,} cells at {len(found['times'])} time(s) to {found['out']}")
