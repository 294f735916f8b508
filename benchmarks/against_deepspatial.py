"""A held-out MERFISH section, beside DeepSpatial's. Both see the other three sections.

DeepSpatial is installed into work/deepspatial on first use, unless DEEPSPATIAL_PYTHON names a
Python that has it. It takes half an hour, and its section is kept in work/deepspatial.h5ad.
All methods are scored alike from their files: on log-normalised genes, in the sections' own frame.
"""

import os
import subprocess
import sys
from pathlib import Path

import anndata
import numpy as np
from matplotlib.figure import Figure
from scipy.stats import zscore

from benchmarks.commands import RUN, timed, timed_fit
from benchmarks.measure import WORK, record
from benchmarks.real_data import required
from tpdate_dist.metrics.coherence import coherence, morans_i
from tpdate_dist.metrics.discrepancy import TrueSlice
from tpdate_dist.metrics.scores import Cloud

DEPTH, COMPONENTS, THEIRS = "0.09", 30, WORK / "deepspatial.h5ad"


def run_peer(fitted: list[str]) -> None:
    python = os.environ.get("DEEPSPATIAL_PYTHON") or str(WORK / "deepspatial" / "bin" / "python")
    if not os.path.exists(python):
        subprocess.run([sys.executable, "-m", "venv", WORK / "deepspatial"], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", "deepspatial"], check=True)
    command = [python, "-P", Path(__file__).with_name("deepspatial_fit.py"), THEIRS, DEPTH, *fitted]
    subprocess.run(command, check=True, env=os.environ | {"OMP_NUM_THREADS": "1"})


def clouds(sections: list[anndata.AnnData], measured: int) -> list[Cloud]:
    """Each section in the principal components of the first `measured` ones."""
    values = [section.to_df()[sections[0].var_names].to_numpy(float) for section in sections]
    total = np.median(values[0].sum(axis=1))
    logged = [np.log1p(total * x / x.sum(axis=1, keepdims=True).clip(1e-9)) for x in values]
    axes = np.linalg.eigh(np.cov(np.vstack(logged[:measured]).T))[1][:, -COMPONENTS:]
    return [Cloud(x @ axes, s.obsm["spatial"]) for x, s in zip(logged, sections, strict=True)]


def main() -> None:
    earlier, true, *later = (
        str(required(f"merfish/merfish_{depth}_paste.h5ad")) for depth in (4, 9, 14, 19)
    )
    WORK.mkdir(exist_ok=True)
    if not THEIRS.exists():
        run_peer([earlier, *later])
    (ours := WORK / "between.h5ad").unlink(missing_ok=True)
    fit = timed_fit(earlier, *later, "--time-key", "slice_id", "--axis", "depth")
    contents = ["--time", DEPTH, "--counts", "--label-key", "cell_class", "--out", str(ours)]
    record("deepspatial", ours=fit["seconds"] + timed("predict", RUN, *contents)[0]["seconds"])

    files = {"true": true, "copy-earlier": earlier, "copy-later": later[0]}
    files |= {"tpdate": ours, "DeepSpatial": THEIRS}
    sections = {name: anndata.read_h5ad(file) for name, file in files.items()}
    record("deepspatial", **{k: float(v) for k, v in sections["DeepSpatial"].uns.items()})
    # Its section comes out too small, so it is also scored at its neighbours' place and size.
    around = np.vstack([sections[f"copy-{side}"].obsm["spatial"] for side in ("earlier", "later")])
    resized = sections["DeepSpatial, resized"] = sections["DeepSpatial"].copy()
    own = resized.obsm["spatial"]
    record("deepspatial", size=float((own.std(axis=0) / around.std(axis=0)).mean()))
    resized.obsm["spatial"] = around.mean(axis=0) + zscore(own) * around.std(axis=0)
    truth, *guesses = clouds(list(sections.values()), measured=3)
    judge = TrueSlice(truth)
    for name, guess in zip(list(sections)[1:], guesses, strict=True):
        scores = {"discrepancy": judge.discrepancy(guess).interval()}
        record(
            "deepspatial",
            method=name,
            **scores,
            coherence=coherence(morans_i(guess), morans_i(truth)),
        )

    figure = Figure(figsize=(12, 4), layout="constrained")
    classes = list(sections["true"].obs["cell_class"].cat.categories)
    for ax, name in zip(figure.subplots(1, 3), ("true", "tpdate", "DeepSpatial"), strict=True):
        codes = sections[name].obs["cell_class"].cat.set_categories(classes).cat.codes
        ax.scatter(*sections[name].obsm["spatial"].T, 4, codes, cmap="tab20", vmin=0, vmax=19)
        ax.set(title=name, aspect="equal")
    figure.savefig(WORK / "deepspatial.png")


if __name__ == "__main__":
    main()
