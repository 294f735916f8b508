"""Choose η and λ by their scores on held-out slices, and fit the best on all slices.

Without --hold-out, each interior slice is held out in turn. Trials run side by side on Ray Tune.
The same command run again resumes.
"""

import argparse
import sys
from typing import Any

from tpdate_dist.cli import flags
from tpdate_dist.cli.output import chatter_to_stderr, print_json, print_table
from tpdate_dist.tuning.options import SweepOptions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_inputs(parser)
    parser.add_argument("--out", required=True, metavar="DIR", help="sweep folder, a path or URL")
    flags.add_settings(parser, of=SweepOptions)
    flags.add_settings(parser, skip=["eta", "lam", "lagrangian"])


def run(args: argparse.Namespace) -> None:
    options = flags.given_options(args) | flags.given_options(args, of=SweepOptions)
    run_with(args.inputs, args.out, options, args.json)


def run_with(data: Any, out: str, options: dict[str, Any], as_json: bool) -> None:
    from tpdate_dist.api import sweep as api
    from tpdate_dist.store.storage import join
    from tpdate_dist.tuning.folder import BEST, HEATMAP, TABLE

    with chatter_to_stderr():
        sweep = api.sweep(data, out=out, **options)
    table = sweep.table.astype(object).where(sweep.table.notna(), None)
    if as_json:
        print_json(
            {
                "sweep": sweep.path,
                "best": {"eta": sweep.eta, "lam": sweep.lam, "run": join(sweep.path, BEST)},
                "within_noise": sweep.within_noise,
                "trials": table.to_dict("records"),
                "baselines": sweep.baselines,
                "notes": sweep.notes,
            }
        )
        print("\n".join(sweep.notes), file=sys.stderr)
        return
    shown = table.drop(columns=["best", "note"]).dropna(axis="columns", how="all")
    shown["eligible"] = shown["eligible"].map({True: "yes", False: "no"})
    print_table(shown.to_dict("records"))
    print("", *sweep.notes, sep="\n")
    for title, name in (("Table", TABLE), ("Heat map", HEATMAP), ("Best run", BEST)):
        print(f"{title}: {join(sweep.path, name)}")
