"""Print the volume of each label in serial sections, and write its surface as a mesh.

Lengths are in the units of x and y. Meshes need the extra tpdate-dist[mesh].
"""

import argparse

from tpdate_dist.cli import flags, volume
from tpdate_dist.cli.flags import Own
from tpdate_dist.cli.output import chatter_to_stderr, print_json, print_table
from tpdate_dist.interface import options as kinds

OPTIONS = {
    "label_key": Own(kinds.TEXT, "an obs column (default: the fit's, if it has one)", "KEY"),
    "labels": Own(kinds.TEXTS, "only these (default: all)"),
    "size": Own(kinds.POSITIVE, "a voxel's side (default: about half the cells' spacing)", "S"),
    "depth_scale": volume.OPTIONS["depth_scale"],
    "out": Own(kinds.TEXT, "a folder for each label's PLY file", "DIR"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_own(parser, OPTIONS)
    flags.add_run(parser)


def run(args: argparse.Namespace) -> None:
    settings, options = flags.settings(args), flags.given_own(args, OPTIONS)

    from tpdate_dist.anatomy.structures import structures
    from tpdate_dist.runs.run import Run

    with chatter_to_stderr():
        table = structures(Run.load(args.run), settings, **options).reset_index()
    rows = table.astype(object).where(table.notna(), None).to_dict("records")
    if args.json:
        print_json({"structures": rows})
    else:
        print_table(rows)
