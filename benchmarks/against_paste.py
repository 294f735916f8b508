"""Alignment beside PASTE2's, on real sections that were disturbed in a known way.

Both get the same cells and principal components. PASTE2 is also told the true overlap, and gets
the best of three α and of three ways to place cells by its plan, chosen by the truth. It is
installed into work/paste2 on first use, unless PASTE_PYTHON names a Python that has it.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from benchmarks.measure import WORK, record
from tpdate_dist.alignment.pair import Method
from tpdate_dist.alignment.rotations import procrustes
from tpdate_dist.alignment.series import align_slices
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.numerics.groups import draw

Section = tuple[Floats, Floats]  # counts, and positions in widths of the tissue
TURN = Rotation.from_euler("z", 50, degrees=True).as_matrix()[:2, :2]
CASES = {
    "turned": Method("rigid"),
    "cropped": Method("rigid", partial=True),
    "scaled": Method("rigid", deform="scale"),
    "bent": Method("rigid", deform="warp"),
}


def replicates(folder: Path, cells: int) -> Iterator[tuple[str, Section, Section]]:
    """Two measurements of one tissue: a section's cells dealt to two, or its spots' counts."""
    rng = np.random.default_rng(0)
    adata = anndata.read_h5ad(folder / "merfish/merfish_9_paste.h5ad")
    counts, positions = np.asarray(adata.X), _in_widths(np.asarray(adata.obsm["spatial"]))
    halves = np.array_split(rng.permutation(len(counts)), 2)
    one, other = (rows[draw(len(rows), cells, 0)] for rows in halves)
    yield "MERFISH", (counts[one], positions[one]), (counts[other], positions[other])
    for k in range(1, 5):
        counts = pd.read_csv(folder / f"breast/slice{k}.csv", index_col=0).to_numpy(int)
        positions = _in_widths(np.loadtxt(folder / f"breast/slice{k}_coor.csv", delimiter=","))
        half = rng.binomial(counts, 0.5)
        yield f"breast {k}", (half, positions), (counts - half, positions)


def disturbed(case: str, first: Section, second: Section) -> tuple[Section, Section, Floats, float]:
    """The two sections, the second's true positions, and the share of it that the first covers."""
    share = 1.0
    if case == "cropped":
        low, high = first[1][:, 1] < 0.7 * first[1][:, 1].max(), second[1][:, 1] > 0.3
        share = float(np.mean(second[1][high, 1] < first[1][low, 1].max()))
        first, second = (first[0][low], first[1][low]), (second[0][high], second[1][high])
    truth = moved = second[1]
    if case == "bent":
        moved = truth + 0.08 * np.sin(4.5 * truth[:, ::-1] + [0, 1.5])
    return first, (second[0], (1.6 if case == "scaled" else 1) * moved @ TURN.T + 3), truth, share


def components(counts: list[Floats]) -> list[Floats]:
    """50 principal components of the 1,500 most variable log-normalised genes."""
    both = np.vstack(counts).astype(float)
    totals = np.maximum(both.sum(axis=1, keepdims=True), 1)
    both = np.log1p(both / totals * np.median(totals))
    both = both[:, np.argsort(-both.var(axis=0))[:1500]]
    left, values, _ = np.linalg.svd(both - both.mean(axis=0), full_matrices=False)
    return np.split(left[:, :50] * values[:50], [len(counts[0])])


def placements(plan: Floats, fixed: Floats, moving: Floats) -> list[Floats]:
    """The moving positions by a Procrustes fit, by that and a scale, and at their partners."""
    a, b = plan.sum(axis=1) / plan.sum(), plan.sum(axis=0) / plan.sum()
    own, other = moving - b @ moving, fixed - a @ fixed
    turned = own @ procrustes(other.T @ plan @ own, flipped=False).T
    scale = np.sqrt((a @ other**2).sum() / (b @ own**2).sum())
    rigid, scaled = (factor * turned + a @ fixed for factor in (1, scale))
    mass = plan.sum(axis=0)[:, None]
    return [rigid, scaled, np.divide(plan.T @ fixed, mass, out=rigid.copy(), where=mass > 0)]


def paste_python() -> str:
    python = os.environ.get("PASTE_PYTHON") or str(WORK / "paste2" / "bin" / "python")
    if not os.path.exists(python):
        subprocess.run([sys.executable, "-m", "venv", str(WORK / "paste2")], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", "paste2"], check=True)
    return python


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("TPDATE_DATA", "data"))
    parser.add_argument("--cells", type=int, default=1000, help="of each MERFISH half, at most")
    parser.add_argument("--only", default="", help="MERFISH or breast")
    args = parser.parse_args()
    WORK.mkdir(exist_ok=True)
    command = [paste_python(), str(Path(__file__).with_name("paste_align.py")), WORK / "pair.npz"]
    for name, *sections in replicates(args.data, args.cells):
        for case, method in CASES.items() if name.startswith(args.only) else ():
            (x0, s0), (x1, s1), truth, share = disturbed(case, *sections)
            x0, x1 = components([x0, x1])
            start = time.process_time()
            ours = align_slices([x0, x1], [s0, s1], method).transforms[1].apply(s1)
            seconds = time.process_time() - start
            np.savez(command[2], x0=x0, x1=x1, s0=s0, s1=s1, share=share)
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            with np.load(command[2]) as found:
                errors = [
                    min(_error(p, truth) for p in placements(plan, s0, s1))
                    for plan in found["plans"]
                ]
                theirs = {
                    "paste_error": min(errors),
                    "paste_seconds": found["seconds"][np.argmin(errors)],
                }
            record(
                "paste", data=name, case=case, error=_error(ours, truth), seconds=seconds, **theirs
            )


def _error(positions: Floats, truth: Floats) -> float:
    return float(np.median(np.linalg.norm(positions - truth, axis=1)))


def _in_widths(positions: Floats) -> Floats:
    return (positions - positions.min(axis=0)) / np.ptp(positions, axis=0).max()


if __name__ == "__main__":
    main()
