"""Fill in serial sections at an even step, as one AnnData with 3D coordinates."""

import argparse

from tpdate_dist.cli import flags
from tpdate_dist.cli.output import print_json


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
    flags.add_settings(parser, only=["quiet"])


def run(args: argparse.Namespace) -> None:
    from tpdate_dist.pipeline.bars import progress_bars
    from tpdate_dist.pipeline.run import Run
    from tpdate_dist.prediction.predict import Contents
    from tpdate_dist.prediction.volume import write_volume
    from tpdate_dist.store import storage

    fitted = Run.load(storage.absolute(args.run))
    with progress_bars("quiet" in args) as progress:
        volume = write_volume(
            fitted,
            args.step,
            args.out,
            Contents(args.counts, args.genes, False, args.label_key, args.texture),
            depth_scale=args.depth_scale,
            progress=progress,
        )
    if args.json:
        print_json(vars(volume))
    else:
        print(f"Wrote {volume.cells:,} cells in {len(volume.depths):,} sections to {volume.out}")
