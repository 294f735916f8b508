"""Fit a simulated embryo of counts on an embedded Ray, score it and write its report.

It grows, bends and differentiates. The model sees the two ends, and is scored on the middle.
"""

import argparse
import sys

from tpdate_dist.cli import flags
from tpdate_dist.cli.evaluate import print_scores
from tpdate_dist.cli.fit import print_summary, summarise
from tpdate_dist.cli.output import chatter_to_stderr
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

    from tpdate_dist.datasets.simulate import simulate
    from tpdate_dist.evaluation.evaluate import evaluate
    from tpdate_dist.execution.engine import keeping_ray
    from tpdate_dist.pipeline.fit import fit
    from tpdate_dist.report.write import write_report

    with chatter_to_stderr(), keeping_ray():
        fitted = fit(simulate(kind, cells=args.cells), args.out, settings)
        scored = evaluate(fitted, settings)
        report = write_report(fitted.root, settings=settings)
    if not args.json:
        print_summary(summarise(fitted))
        print()
    print_scores(fitted, scored, args.json)
    print(f"Report: {report}", file=sys.stderr if args.json else sys.stdout)
