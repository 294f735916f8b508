"""From raw counts to predicted counts, at 3 × 90,000 cells × 20,000 genes, 5% filled.

With the argument `depth`, a tilted section takes the place of the predicted slice.
"""

import shutil
import subprocess
import sys

import h5py
import numpy as np
from anndata import AnnData
from anndata.io import sparse_dataset, write_elem
from scipy.sparse import csr_matrix

from benchmarks.commands import TPDATE
from benchmarks.measure import WORK, record, usage

CELLS, GENES, FILLED, PART = 270_000, 20_000, 1000, 5000
COUNTS = WORK / "counts.h5ad"


def write_counts() -> None:
    """Each cell has one gene from each run of 20, with a mean that depends on its type."""
    rng = np.random.default_rng(0)
    means = rng.lognormal(0, 0.7, (12, GENES)).astype(np.float32)
    adata = AnnData(shape=(CELLS, GENES), obsm={"spatial": rng.random((CELLS, 2))})
    adata.obs["time"] = np.arange(CELLS) * 3 // CELLS
    partial = COUNTS.with_suffix(".partial.h5ad")
    WORK.mkdir(exist_ok=True)
    adata.write_h5ad(partial)
    with h5py.File(partial, "a") as file:
        for start in range(0, CELLS, PART):
            run = GENES // FILLED
            genes = rng.integers(0, run, (PART, FILLED), dtype=np.int32) + np.arange(0, GENES, run)
            rates = means[rng.integers(0, 12, (PART, 1)), genes]
            counts = np.ceil(rates * rng.standard_exponential(rates.shape, dtype=np.float32))
            rows = np.arange(0, genes.size + 1, FILLED)
            part = csr_matrix((counts.ravel(), genes.ravel(), rows), shape=(PART, GENES))
            if start:
                sparse_dataset(file["X"]).append(part)
            else:
                write_elem(file, "X", part, dataset_kwargs={"chunks": (1 << 18,)})
    partial.rename(COUNTS)


def command(name: str, *arguments: object) -> None:
    with usage(own=False, every=0.5) as used:
        words = [*TPDATE, name, *map(str, arguments), "--quiet"]
        subprocess.run(words, check=True, stdout=subprocess.DEVNULL)
    record("counts", command=name, **vars(used))


if __name__ == "__main__":
    if not COUNTS.exists():
        write_counts()
    axis = sys.argv[1] if sys.argv[1:] else "time"
    run, out = WORK / "counts-run", WORK / "predicted.h5ad"
    shutil.rmtree(run, ignore_errors=True)
    command("fit", COUNTS, "--axis", axis, "--out", run)
    if axis == "time":
        command("predict", run, "--time", 0.5, "--counts", "--out", out)
    else:
        plane = "--point .5 .5 .02 --normal .012 0 1 --thickness .002 --depth-scale .02"
        command("section", run, *plane.split(), "--counts", "--out", out)
