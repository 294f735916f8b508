"""Write one HTML file with the pictures and scores of a run or a sweep.

It opens in a browser, without a network. Held-out slices are scored first, if they have not been.
"""

import argparse

from tpdate_dist.cli import flags
from tpdate_dist.cli.flags import Own
from tpdate_dist.cli.output import chatter_to_stderr, print_json
from tpdate_dist.interface import options as kinds

OPTIONS = {
    "out": Own(kinds.TEXT, "HTML file (default: RUN/report.html)", "FILE"),
    "genes": Own(kinds.TEXTS, "genes to colour by (default: the 20 most variable)"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_own(parser, OPTIONS)
    flags.add_run(parser, "run folder or sweep folder")


def run(args: argparse.Namespace) -> None:
    settings = flags.settings(args)

    from tpdate_dist.report.write import write_report

    with chatter_to_stderr():
        written = write_report(args.run, **flags.given_own(args, OPTIONS), settings=settings)
    if args.json:
        print_json({"report": written})
    else:
        print_summary(written)


def print_summary(written: str) -> None:
    print(f"Report: {written}")
