"""Fit a model to two or more slices.

The same command run again resumes, and changed options redo only the stages that they touch.
"""

import argparse
import os
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from tpdate_dist.cli import flags
from tpdate_dist.cli.output import chatter_to_stderr, print_json, print_table

if TYPE_CHECKING:
    from tpdate_dist.runs.run import Run

_SHOWN = ("from", "to", "objective", "gap", "bound", "row_error", "column_error", "edges", "reason")
_RAN = ("engine", "units", "width", "cpus", "nodes")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_inputs(parser)
    parser.add_argument("--out", required=True, metavar="RUN", help="run folder, a path or URL")
    flags.add_settings(parser)


def run(args: argparse.Namespace) -> None:
    from tpdate_dist.tracking.tracker import loading_recorder

    settings, new = flags.settings(args), not os.path.exists(args.out)
    with chatter_to_stderr(), loading_recorder(settings.tracking_uri, new_folder=new):
        from tpdate_dist.pipeline.fit import fit

        fitted = fit(args.inputs, args.out, settings)
    (print_json if args.json else print_summary)(summarise(fitted))


def summarise(fitted: "Run") -> dict[str, Any]:
    from tpdate_dist.store import storage

    pairs = zip(pairwise(fitted.slices.fitted), fitted.coupled.summary["solves"], strict=True)
    eta, lam = fitted.coupled.summary["weights"]["spatial"]
    return {
        "run": fitted.root,
        "eta": eta,
        "lam": lam,
        "solves": [
            {"from": a.time, "to": b.time, "objective": solve["objectives"][-1], **solve}
            for (a, b), solve in pairs
        ],
        "loss": fitted.trained.summary["loss"],
        "transforms": storage.read_json(fitted.aligned.path("transforms.json")),
        "seconds": {stage.name: stage.seconds for stage in fitted.stages},
        "ran": {stage.name: ran for stage in fitted.stages if (ran := stage.ran())},
    }


def print_summary(summary: dict[str, Any]) -> None:
    print(f"Plans, with eta {summary['eta']:.4g} and lam {summary['lam']:.4g}:")
    print_table([{name: solve[name] for name in _SHOWN} for solve in summary["solves"]])
    print(f"Final loss: {summary['loss']:.4g}")
    print("Seconds: " + ", ".join(f"{name} {s:.1f}" for name, s in summary["seconds"].items()))
    if ran := summary["ran"]:
        print("Ran, with the CPUs of the widest unit and the most CPUs at once:")
        print_table(
            [{"stage": name} | {key: own[key] for key in _RAN} for name, own in ran.items()]
        )
    print(f"Run folder: {summary['run']}")
