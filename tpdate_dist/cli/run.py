"""Run the fit, sweep or comparison that a job file describes.

A fit with held-out slices is scored too, and the job may ask for predictions, a volume and the
report. The same command run again resumes.
"""

import argparse
import logging
from pathlib import Path
from typing import Any

from tpdate_dist.cli import compare, flags, sweep
from tpdate_dist.interface.errors import InputError
from tpdate_dist.interface.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(dialect="job")
    add_job(parser)
    flags.add_json(parser)
    # For `tpdate submit`: JOB.yaml is a copy, in a temporary folder, of the file at this path.
    parser.add_argument("--copy-of", type=Path, help=argparse.SUPPRESS)


def add_job(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", type=Path, metavar="JOB.yaml", help="job file")
    parser.add_argument("--out", metavar="DIR", help="path or URL to use instead of the job's out")
    flags.add_settings(parser, only=["workers"])


def run(args: argparse.Namespace) -> None:
    from tpdate_dist.cli.job import Simulation, as_written_in, modules_beside, read_job
    from tpdate_dist.tracking.tracker import loading_recorder

    job = read_job(args.job, args.out if args.copy_of else as_written_in(args.job, args.out))
    original = args.copy_of or args.job
    if (relative := job.relative_paths()) and not original.is_file():
        raise InputError(
            f"The cluster does not see {original}, from whose folder the job's relative paths "
            f"start: {', '.join(relative)}. Give paths on the cluster or URLs, in the job file or "
            "with --out."
        )
    job = job.within(original.parent.resolve())
    if isinstance(job.inputs, Simulation):
        from tpdate_dist.datasets.simulate import simulate

        data: Any = simulate(job.inputs.kind, cells=job.inputs.cells, seed=job.inputs.seed)
    else:
        data = list(job.inputs)
    options = dict(job.options) | flags.given_options(args)
    if job.options.get("quiet"):
        # As --quiet would. `main` restores the level afterwards.
        logging.getLogger("tpdate_dist").setLevel(logging.WARNING)
    recorder = loading_recorder(options.get("tracking_uri"), new_folder=not Path(job.out).exists())
    with modules_beside(args.job, job), recorder:
        if job.command == "fit":
            from tpdate_dist.cli.job_fit import fit_and_make

            fit_and_make(data, job.out, Settings(**options), job.products, args.json)
        else:
            command = sweep if job.command == "sweep" else compare
            command.run_with(data, job.out, options, args.json)
