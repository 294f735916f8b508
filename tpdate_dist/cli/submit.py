"""Send a job file to a Ray cluster, show its output, and exit with its status.

The package, the job file and the modules that it needs are sent, but no data. The job runs on
if this command ends.
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from tpdate_dist.cli.run import add_job
from tpdate_dist.interface.errors import InputError, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import note

if TYPE_CHECKING:
    from tpdate_dist.cli.job import Job


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_job(parser)
    parser.add_argument(
        "--address", required=True, metavar="URL", help="dashboard, such as http://127.0.0.1:8265"
    )
    parser.add_argument("--no-wait", action="store_true", help="return once the job is accepted")


def run(args: argparse.Namespace) -> int:
    from tpdate_dist.cli.job import as_written_in, read_job

    job = read_job(args.job, as_written_in(args.job, args.out))
    _check_lagrangian(args.job, job)
    folder = args.job.parent.resolve()
    arguments = [f"--copy-of={folder / args.job.name}"]
    if args.out:
        arguments.append(f"--out={job.out}")
    if workers := Settings(workers=getattr(args, "workers", None)).workers:
        arguments.append(f"--workers={workers}")
    if relative := job.relative_paths():
        paths = ", ".join(relative)
        note(f"The cluster must see {folder} at that path, as these start from there: {paths}.")

    from tpdate_dist.execution.runtime.submit import submit

    return submit(args.job, args.address, arguments, modules=job.names_code, wait=not args.no_wait)


def _check_lagrangian(file: Path, job: "Job") -> None:
    if "lagrangian" not in job.options:
        return
    from tpdate_dist.cli.job import modules_beside
    from tpdate_dist.lagrangians.resolve import resolve

    try:
        with modules_beside(file, job):
            resolve(job.options["lagrangian"])
    except InputError as error:
        if not isinstance(error.__cause__, ModuleNotFoundError):
            raise InputError(f"{file}: {error}") from None
        warn(
            f"The lagrangian of {file} cannot be checked here ({error.__cause__}). "
            "The job needs that module on every node."
        )
