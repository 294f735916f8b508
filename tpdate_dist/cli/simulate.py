"""Write three simulated slices, at times 0, 0.5 and 1."""

import argparse

from tpdate_dist.cli import flags
from tpdate_dist.cli.output import print_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "kind",
        choices=["rotation", "distractor", "tissue", "development"],
        help="the paper's two benchmarks, a deforming tissue sampled afresh at each time, "
        "or an embryo of counts that grows, bends and differentiates",
    )
    parser.add_argument("--cells", type=int, metavar="N", help="cells in the first slice")
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="(default: 0)")
    parser.add_argument("--out", required=True, metavar="FILE", help="ending in .h5ad or .zarr")
    flags.add_json(parser)


def run(args: argparse.Namespace) -> None:
    from tpdate_dist.datasets.simulate import simulate
    from tpdate_dist.store.export import check_destination, write_anndata

    out = check_destination(args.out)
    adata = simulate(args.kind, cells=args.cells, seed=args.seed)
    write_anndata(adata, out)
    if args.json:
        print_json({"out": out, "cells": adata.n_obs})
    else:
        advice = "" if args.kind == "development" else " Fit them with --features X."
        print(f"Wrote {adata.n_obs:,} cells in 3 slices to {out}.{advice}")
