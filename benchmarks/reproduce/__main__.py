"""Write the tables of docs/results.md and its picture. The same command again resumes."""

import argparse
import sys
from pathlib import Path

from benchmarks.real_data import real_data
from benchmarks.reproduce import merfish, synthetic
from benchmarks.reproduce.page import fill
from tpdate_dist.cli.output import plain_messages
from tpdate_dist.interface.errors import TpdateError
from tpdate_dist.interface.settings import Settings

HERE = Path(__file__).resolve().parent
# A quarter of the pairs that the preset trains on, as there are 67 fits.
STEPS, BATCH_SIZE = 1500, 128


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reproduce", description=__doc__)
    parser.add_argument(
        "--merfish",
        type=Path,
        default=real_data("merfish"),
        metavar="FOLDER",
        help="of the MERFISH sections (default: $TPDATE_DATA/merfish)",
    )
    parser.add_argument("--skip-synthetic", action="store_true", help="leave that table as it is")
    parser.add_argument("--seeds", type=int, default=5, metavar="N")
    parser.add_argument("--steps", type=int, default=STEPS, metavar="N")
    parser.add_argument("--batch-size", type=int, default=BATCH_SIZE, metavar="N")
    parser.add_argument("--docs", type=Path, default=HERE.parents[1] / "docs", metavar="FOLDER")
    parser.add_argument(
        "--work", type=Path, default=HERE.parent / "work" / "reproduce", help="for the fits"
    )
    args = parser.parse_args(argv)
    if args.seeds < 1:
        parser.error("--seeds must be 1 or more")
    if args.skip_synthetic and not args.merfish:
        parser.error("--skip-synthetic leaves nothing to do without --merfish")
    if not (page := args.docs / "results.md").is_file():
        parser.error(f"there is no {page}")
    sections = merfish.files(args.merfish) if args.merfish else []
    if missing := [str(file) for file in sections if not file.is_file()]:
        parser.error(f"there is no {', '.join(missing)}")

    work, seeds = args.work.resolve(), range(args.seeds)
    try:
        with plain_messages(quiet=False):
            settings = Settings(
                steps=args.steps,
                batch_size=args.batch_size,
                engine="local",
                workers=1,
                tracking_uri="none",
                quiet=True,
            )
            if not args.skip_synthetic:
                picture = args.docs / "images" / "trajectories.png"
                for kind in synthetic.PUBLISHED:
                    fill(page, {kind: synthetic.table(kind, work, seeds, settings, picture)})
            if sections:
                fill(page, merfish.tables(sections, work, seeds, settings))
            else:
                print("Without --merfish, its table stays as it is.", file=sys.stderr)
    except TpdateError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    print(page)
    return 0


if __name__ == "__main__":
    sys.exit(main())
