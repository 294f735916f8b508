"""Write the tissue at times within the fitted range, as AnnData."""

import argparse
from collections.abc import Iterator

from tpdate_dist.cli import flags
from tpdate_dist.cli.output import print_json
from tpdate_dist.progress import Progress, Update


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
    flags.add_settings(parser, only=["quiet"])


def run(args: argparse.Namespace) -> None:
    from tpdate_dist.pipeline.bars import progress_bars
    from tpdate_dist.pipeline.run import Run
    from tpdate_dist.prediction.predict import Contents, checked_moments, note_no_genes, streamed
    from tpdate_dist.store import storage
    from tpdate_dist.store.append import Part
    from tpdate_dist.store.export import write_parts

    fitted = Run.load(storage.absolute(args.run))
    contents = Contents(args.counts, args.genes, args.velocity, args.label_key, args.texture)
    times = [moment.time for moment in checked_moments(fitted, args.time, contents)]

    def predicted(progress: Progress) -> Iterator[Part]:
        for done, time in enumerate(times):
            progress(Update("predict", done, len(times), even=True))
            yield streamed(fitted, [time], contents, args.source)
        progress(Update("predict", len(times), len(times)))

    with progress_bars("quiet" in args) as progress:
        out, cells = write_parts(predicted(progress), args.out)
    if not (args.counts or args.genes or fitted.slices.feature_key == "X"):
        note_no_genes(fitted)
    if args.json:
        print_json({"out": out, "cells": cells, "times": times})
    else:
        print(f"Wrote {cells:,} cells at {len(times)} time(s) to {out}")
