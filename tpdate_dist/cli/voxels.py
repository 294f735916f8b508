"""Write genes and labels of serial sections on a 3D grid, as OME-Zarr."""

import argparse

from tpdate_dist.cli import flags, volume
from tpdate_dist.cli.flags import Own
from tpdate_dist.cli.output import chatter_to_stderr, print_json
from tpdate_dist.interface import options as kinds

OPTIONS = {
    "genes": Own(kinds.TEXTS, "a channel for each (default: one that counts cells)"),
    "label_key": Own(
        kinds.TEXTS, "obs columns, each for a label image (default: the fit's)", "KEY"
    ),
    "depth_scale": volume.OPTIONS["depth_scale"],
    "unit": Own(kinds.TEXT, "of x and y, such as millimeter (default: micrometer)"),
    "texture": flags.CONTENTS["texture"],
    "out": Own(kinds.TEXT, "ending in .ome.zarr", "FILE", required=True),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    text = "a voxel's side in the units of x and y, or its sides along x, y and z"
    parser.add_argument("--size", required=True, type=float, nargs="+", metavar="S", help=text)
    flags.add_own(parser, OPTIONS)
    flags.add_run(parser)


def run(args: argparse.Namespace) -> None:
    settings, options = flags.settings(args), flags.given_own(args, OPTIONS)

    from tpdate_dist.anatomy.voxels import Voxels
    from tpdate_dist.runs.run import Run

    voxels = Voxels.checked(Run.load(args.run), args.size, **options)
    with chatter_to_stderr():
        out = voxels.write(settings)
    z, y, x = voxels.image.grid.shape
    if args.json:
        print_json({"out": out, "x": x, "y": y, "z": z, "channels": voxels.image.channels})
    else:
        print(f"Wrote {x:,} x {y:,} x {z:,} voxels to {out}")
