"""How often the drivers' test calls unrelated patterns, and whether CellRank finds our drivers.

CellRank has requirements of its own, so the variable CELLRANK_PYTHON names a Python that has it.
"""

import os
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy.sparse import save_npz
from scipy.stats import pearsonr

import tpdate_dist as tpd
from benchmarks.measure import record
from tpdate_dist.fates.association import patches, spatial_p_values
from tpdate_dist.numerics.groups import group_means

QUIET = {"steps": 1, "engine": "local", "tracking_uri": "none", "quiet": True}
FATES = ["cartilage", "muscle", "neuron"]
GENES, TOP = 1000, 20
# It gets the measured cells and the plans, and finds the fates and their drivers by itself.
CELLRANK = f"""
import anndata, cellrank as cr, scanpy as sc, scipy.sparse as sp
cells = anndata.read_h5ad("cells.h5ad")
sc.pp.normalize_total(cells)
sc.pp.log1p(cells)
cells.obs["time"] = cells.obs["time"].astype("category")
plans = {{ends: sp.load_npz(f"{{ends[0]}}.npz") for ends in [(0.0, 0.5), (0.5, 1.0)]}}
kernel = cr.kernels.RealTimeKernel(cells, "time", couplings=plans)
kernel.compute_transition_matrix(self_transitions="diagonal", threshold=None)
estimator = cr.estimators.GPCCA(kernel)
estimator.set_terminal_states(cells.obs["cell_type"].where(cells.obs["time"] == 1))
estimator.compute_fate_probabilities(solver="direct", use_petsc=False, show_progress_bar=False)
found = estimator.compute_lineage_drivers({FATES}, cluster_key="time", clusters=[0.5])
found.to_csv("drivers.csv")
"""


def unrelated_patterns(model: tpd.Model, positions: np.ndarray) -> None:
    """Counts that follow smooth random fields, or their sharp outlines, against each fate."""
    rng, patch = np.random.default_rng(0), patches(positions)
    positions = positions / np.ptp(positions, axis=0).max()
    fates = [model.ancestors(1, {"cell_type": fate}, at=0.5)["fraction"].values for fate in FATES]
    for length in (0.02, 0.06, 0.2, 0.6):
        waves = (positions @ rng.normal(size=(2, GENES)) / length for _ in range(12))
        fields = sum(np.cos(own + rng.uniform(0, 2 * np.pi, GENES)) for own in waves) / np.sqrt(6)
        for kind, rates in {"smooth": np.exp(fields), "sharp": 0.2 + 5 * (fields > 0)}.items():
            genes = np.log1p(rng.poisson(rates))
            ours = np.array([
                spatial_p_values(*(group_means(own, patch) for own in (positions, fate, genes)))
                for fate in fates
            ])  # fmt: skip
            by_cell = np.array([pearsonr(fate[:, None], genes, axis=0).pvalue for fate in fates])
            shares = {f"below_{level}": np.mean(ours < level) for level in (0.05, 0.001)}
            record("drivers", length=length, kind=kind, **shares, by_cell=np.mean(by_cell < 0.05))


def against_cellrank(model: tpd.Model, python: str) -> None:
    with TemporaryDirectory() as folder:
        model.predict(model.times, counts=True).write_h5ad(Path(folder, "cells.h5ad"))
        for (earlier, _), plan in model.couplings().items():
            save_npz(Path(folder, f"{earlier}.npz"), plan)
        subprocess.run([python, "-c", CELLRANK], cwd=folder, check=True)
        found = pd.read_csv(Path(folder, "drivers.csv"), index_col=0)
    for fate in FATES:
        ours, theirs = model.drivers(1, {"cell_type": fate}, at=0.5), found[f"{fate}_corr"]
        record(
            "cellrank",
            fate=fate,
            correlation=ours["correlation"].corr(theirs),
            top_shared=len(ours.index[:TOP].intersection(theirs.nlargest(TOP).index)),
            called=int((ours["fdr"] < 0.05).sum()),
            called_by_cellrank=int((found[f"{fate}_qval"] < 0.05).sum()),
        )


def main() -> None:
    embryo = tpd.simulate("development")
    model = tpd.fit(embryo, label_key="cell_type", **QUIET)
    unrelated_patterns(model, embryo.obsm["spatial"][embryo.obs["time"] == 0.5])
    if python := os.environ.get("CELLRANK_PYTHON"):
        against_cellrank(model, python)
    else:
        print("CellRank is left out. Set CELLRANK_PYTHON to a Python that has it.")


if __name__ == "__main__":
    main()
