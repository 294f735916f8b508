"""Run the named benchmarks, or all the routine ones, each in a process of its own."""

import argparse
import subprocess
import sys

ROUTINE = ["coupling", "against_pot", "whole_fit", "prepare", "training", "scaling", "neighbours"]
# These take long, or need real data or an environment of their own.
ON_REQUEST = ["tenfold", "counts", "against_moscot", "against_paste", "alignment"]
ON_REQUEST += ["lineage", "ties", "held_out", "clusters", "visium_hd"]
ON_REQUEST += ["atlas", "sweep", "against_torchcfm", "first_run", "network", "spectrum"]
ON_REQUEST += ["shared_steps"]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(ROUTINE + ON_REQUEST))
    names = parser.parse_args().names or ROUTINE
    if unknown := set(names) - {*ROUTINE, *ON_REQUEST}:
        parser.error(f"there is no benchmark {', '.join(sorted(unknown))}")
    return max(subprocess.call([sys.executable, "-m", f"benchmarks.{name}"]) for name in names)


if __name__ == "__main__":
    sys.exit(main())
