"""Write one HTML file with the pictures and scores of a run or a sweep.

It opens in a browser, without a network. Held-out slices are scored first, if they have not been.
"""

import argparse

from tpdate_dist.cli import flags
from tpdate_dist.cli.output import chatter_to_stderr, print_json
from tpdate_dist.interface.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="run folder or sweep folder")
    parser.add_argument("--out", metavar="FILE", help="HTML file (default: RUN/report.html)")
    parser.add_argument(
        "--genes",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="genes to colour by (default: the 20 most variable)",
    )
    flags.add_json(parser)
    flags.add_settings(parser, only=flags.RUNNING)


def run(args: argparse.Namespace) -> None:
    settings = Settings(**flags.given_options(args))

    from tpdate_dist.report.write import write_report

    with chatter_to_stderr():
        written = write_report(args.run, args.out, genes=args.genes, settings=settings)
    if args.json:
        print_json({"report": written})
    else:
        print(f"Report: {written}")
