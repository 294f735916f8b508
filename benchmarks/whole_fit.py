"""The commands as a user runs them: help, and a fit at 90,000 cells on Ray with its scores."""

import json
import shutil
import subprocess

from benchmarks.measure import WORK, record, usage
from benchmarks.tissues import ETA, LAM, TPDATE, tissue_file


def timed(*arguments: str) -> tuple[dict[str, float], bytes]:
    with usage(own=False, every=2.0) as used:
        output = subprocess.run([*TPDATE, *arguments], check=True, stdout=subprocess.PIPE).stdout
    return vars(used), output


def main() -> None:
    record("help", seconds=sorted(timed("--help")[0]["seconds"] for _ in range(5))[2])
    out = WORK / "run"
    shutil.rmtree(out, ignore_errors=True)
    options = f"--features X --hold-out 0.5 --eta {ETA} --lam {LAM} --engine ray --quiet --json"
    used, output = timed("fit", tissue_file(90_000), "--out", str(out), *options.split())
    summary = json.loads(output)
    record("fit", **used, stages=summary["seconds"], gap=summary["solves"][0]["gap"])
    used, output = timed("evaluate", str(out), "--json")
    record("evaluate", **used, scores=json.loads(output)["scores"])


if __name__ == "__main__":
    main()
