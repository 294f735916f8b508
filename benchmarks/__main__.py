"""Run the named benchmarks, or all the routine ones, each in a process of its own."""

import argparse
import subprocess
import sys

ROUTINE = ["job", "against_pot"]
# These take long, or need real data or an environment of their own.
ON_REQUEST = ["spectrum", "tenfold", "counts", "atlas", "shared_steps"]
ON_REQUEST += ["held_out", "clusters", "lineage", "drivers", "oblique"]
PEERS = ["deepspatial", "faiss", "moscot", "paste"]
ON_REQUEST += [f"against_{peer}" for peer in PEERS]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(ROUTINE + ON_REQUEST))
    names = parser.parse_args().names or ROUTINE
    if unknown := set(names) - {*ROUTINE, *ON_REQUEST}:
        parser.error(f"there is no benchmark {', '.join(sorted(unknown))}")
    return max(subprocess.call([sys.executable, "-m", f"benchmarks.{name}"]) for name in names)


if __name__ == "__main__":
    sys.exit(main())
