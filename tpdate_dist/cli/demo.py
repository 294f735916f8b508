"""Fit a simulated embryo of counts on an embedded Ray, score it and write its report.

It grows, bends and differentiates. The model sees the two ends, and is scored on the middle.
"""

import argparse

from tpdate_dist.cli import flags
from tpdate_dist.interface.settings import Settings

_SCORED = {"hold_out": [0.5], "engine": "ray"}
# A cell keeps its label, so the label to score is its fate: its type changes on the way.
_EMBRYO = {"label_key": ["fate"]}
_PAPERS_ROTATION = {
    "features": "X",
    "scale": "none",
    "label_key": ["cell_type"],
    "eta": 1,
    "lam": 16,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", default="runs/demo", metavar="RUN", help="run folder (default: runs/demo)"
    )
    parser.add_argument(
        "--rotation",
        action="store_true",
        help="the paper's benchmark instead: a tissue that turns by 90 degrees",
    )
    parser.add_argument(
        "--cells",
        type=int,
        metavar="N",
        help="cells in the first slice (default: 1500, or 2000 with --rotation)",
    )
    flags.add_json(parser)
    flags.add_settings(parser, only=["preset", "steps", "workers", "tracking_uri", "quiet"])
    parser.add_argument(
        "--engine", choices=["ray", "local"], default="ray", help="where to compute (default: ray)"
    )


def run(args: argparse.Namespace) -> None:
    # Ray's name for a fresh embedded cluster, which overrules RAY_ADDRESS.
    embedded = {"address": "local"} if args.engine == "ray" else {}
    kind, own = ("rotation", _PAPERS_ROTATION) if args.rotation else ("development", _EMBRYO)
    settings = Settings.from_options(_SCORED | own | embedded | flags.given_options(args))

    from tpdate_dist.cli.job_fit import fit_and_make
    from tpdate_dist.datasets.simulate import simulate

    fit_and_make(simulate(kind, cells=args.cells), args.out, settings, {"report": {}}, args.json)
