"""Cut a section at any angle through serial sections, as an AnnData.

All lengths are in the units of x and y, and z is the depth times --depth-scale.
"""

import argparse

from tpdate_dist.cli import flags, volume
from tpdate_dist.cli.flags import Own
from tpdate_dist.cli.output import chatter_to_stderr, print_json
from tpdate_dist.interface import options as kinds

OPTIONS = {
    "thickness": Own(kinds.POSITIVE, "of the section", "T", required=True),
    "slice_thickness": Own(
        kinds.POSITIVE,
        "of the measured slices (default: as the section, up to the distance between them)",
        "T",
    ),
    "depth_scale": volume.OPTIONS["depth_scale"],
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    for name, text in (("point", "a place on the plane"), ("normal", "the direction across it")):
        parser.add_argument(
            f"--{name}", required=True, type=float, nargs=3, metavar=("X", "Y", "Z"), help=text
        )
    flags.add_own(parser, OPTIONS | flags.CONTENTS | {"out": flags.ANNDATA_OUT})
    flags.add_run(parser)


def run(args: argparse.Namespace) -> None:
    settings, lengths = flags.settings(args), flags.given_own(args, OPTIONS)

    from tpdate_dist.anatomy.section import section
    from tpdate_dist.prediction.predict import Contents
    from tpdate_dist.prediction.sections import check_destination
    from tpdate_dist.runs.run import Run
    from tpdate_dist.store import export

    out = check_destination(fitted := Run.load(args.run), args.out)
    contents = Contents(**flags.given_own(args, flags.CONTENTS))
    with chatter_to_stderr():
        cells = section(fitted, args.point, args.normal, contents, settings, **lengths)
    export.write_anndata(cells, out)
    if args.json:
        print_json({"out": out, "cells": cells.n_obs})
    else:
        print(f"Wrote {cells.n_obs:,} cells to {out}")
