"""Preparing 3 × 90,000 cells × 20,000 genes of raw sparse counts, 5% filled."""

import shutil
import subprocess
import sys

import h5py
import numpy as np

from benchmarks.measure import CORES, WORK, record, usage

CELLS, GENES, FILLED, PART = 270_000, 20_000, 1000, 5000
COUNTS = WORK / "counts.h5ad"


def write_counts() -> None:
    """Each cell has one gene from each run of 20, with a mean that depends on its type."""
    from anndata import AnnData
    from anndata.io import sparse_dataset, write_elem
    from scipy.sparse import csr_matrix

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


def prepare(chunk_cells: int) -> None:
    from tpdate_dist.data.prepare import prepare as write_slices
    from tpdate_dist.execution.engine import Engine
    from tpdate_dist.inputs.open import open_inputs
    from tpdate_dist.interface.progress import ignore
    from tpdate_dist.interface.settings import Settings

    out, settings = WORK / "prepared", Settings(chunk_cells=chunk_cells)
    shutil.rmtree(out, ignore_errors=True)
    with usage(every=0.2) as used:
        inputs = open_inputs(str(COUNTS), settings)
        write_slices(inputs, settings, str(out), Engine("local", CORES).run, ignore, CORES)
    record("prepare", chunk_cells=chunk_cells, **vars(used))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        prepare(int(sys.argv[1]))
    else:
        if not COUNTS.exists():
            write_counts()
        for chunk in ("4096", "1024"):
            subprocess.run([sys.executable, "-m", "benchmarks.prepare", chunk], check=True)
