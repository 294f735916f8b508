"""Write the tissue at times within the fitted range, as AnnData."""

import argparse

from tpdate_dist.cli import flags
from tpdate_dist.cli.output import print_json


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
    parser.add_argument("--genes", action="store_true", help="decode named genes into X")
    parser.add_argument("--velocity", action="store_true", help="add each cell's velocities")
    parser.add_argument("--out", required=True, metavar="FILE", help="ending in .h5ad or .zarr")
    flags.add_json(parser)
    flags.add_settings(parser, only=["quiet"])


def run(args: argparse.Namespace) -> None:
    from tpdate_dist.data import storage
    from tpdate_dist.data.export import check_destination, write_anndata
    from tpdate_dist.pipeline.bars import progress_bars
    from tpdate_dist.pipeline.predict import predict
    from tpdate_dist.pipeline.run import Run

    out = check_destination(args.out)
    fitted = Run.load(storage.absolute(args.run))
    with progress_bars("quiet" in args) as progress:
        adata = predict(
            fitted,
            args.time,
            source=args.source,
            genes=args.genes,
            velocity=args.velocity,
            progress=progress,
        )
    write_anndata(adata, out)
    times = adata.obs[fitted.slices.time_key].unique().tolist()
    if args.json:
        print_json({"out": out, "cells": adata.n_obs, "times": times})
    else:
        print(f"Wrote {adata.n_obs:,} cells at {len(times)} time(s) to {out}")
