"""Oblique sections of an intact volume of cortex, predicted from every fourth of its nine slabs.

Each is scored against the true cells of its plane, and so is a copy of the nearest fitted slab.
"""

import anndata
import numpy as np
from matplotlib.figure import Figure

import tpdate_dist as tpd
from benchmarks.measure import WORK, record
from benchmarks.real_data import required
from tpdate_dist.anatomy.plane import Plane
from tpdate_dist.metrics.coherence import coherence, morans_i
from tpdate_dist.metrics.discrepancy import TrueSlice
from tpdate_dist.metrics.scores import Cloud

FITTED, THICKNESS = np.array([10, 50, 90]), 10  # as thick as a slab
POINT = (880, 770, 49.5)
# The volume is 20 times as wide as deep. The first two planes run from its top to its bottom.
NORMALS = {"along x": (0.05, 0, 1), "along y": (0, 0.055, 1), "steep": (0, 1, 1)}
GENE = "Cux2"

Cells = tuple[np.ndarray, np.ndarray]  # counts, and positions in the plane


def logged(counts: np.ndarray, total: float) -> np.ndarray:
    counts = np.asarray(counts, float)
    return np.log1p(counts * total / np.maximum(counts.sum(axis=1, keepdims=True), 1))


def within(plane: Plane, counts: np.ndarray, points: np.ndarray) -> Cells:
    inside = np.abs(plane.distances(points)) <= THICKNESS / 2
    return counts[inside], points[inside] @ plane.axes.T


def copied(volume: anndata.AnnData) -> tuple[np.ndarray, np.ndarray]:
    """The volume in which each slab is the nearest fitted one, with its cells' exact heights."""
    counts, points = [], []
    for depth in np.unique(volume.obs["time"]):
        nearest = FITTED[np.abs(FITTED - depth).argmin()]
        slab = volume[volume.obs["time"] == nearest]
        counts.append(slab.to_df().to_numpy())
        points.append(slab.obsm["spatial3d"] + [0, 0, depth - nearest])
    return np.vstack(counts), np.vstack(points)


def draw(sections: dict[str, Cells], gene: int, total: float) -> None:
    figure = Figure(figsize=(9, 3), layout="constrained")
    axes = figure.subplots(1, 3, sharex=True, sharey=True)
    top = np.quantile(logged(sections["true"][0], total)[:, gene], 0.99)
    for ax, (name, (counts, positions)) in zip(axes, sections.items(), strict=True):
        dots = ax.scatter(*positions.T, 4, logged(counts, total)[:, gene], vmax=top, linewidths=0)
        ax.set(title=f"{name}, {len(counts):,} cells", aspect="equal", xticks=[], yticks=[])
    figure.colorbar(dots, label=f"{GENE}, log-normalised", shrink=0.8)
    figure.savefig(WORK / "anatomy-oblique.png", dpi=100)


def main() -> None:
    volume = anndata.read_h5ad(required("starmap/volume.h5ad"))
    volume = volume[volume.to_df().sum(axis=1) > 0].copy()
    fitted = volume[volume.obs["time"].isin(FITTED)].copy()
    del fitted.obsm["spatial3d"]
    model = tpd.fit(fitted, out=WORK / "oblique", axis="depth", tracking_uri="none", quiet=True)
    total, copy = np.median(fitted.to_df().sum(axis=1)), copied(volume)
    for name, normal in NORMALS.items():
        plane = Plane.checked(POINT, normal)
        cut = model.section(POINT, normal, thickness=THICKNESS, counts=True)
        sections = {
            "true": within(plane, volume.to_df().to_numpy(), volume.obsm["spatial3d"]),
            "predicted": (cut.to_df().to_numpy(), cut.obsm["spatial"]),
            "nearest slab": within(plane, *copy),
        }
        truth, *guesses = (Cloud(logged(x, total), s) for x, s in sections.values())
        judge, true = TrueSlice(truth), morans_i(truth)
        errors = [judge.discrepancy(guess) for guess in guesses]
        for method, guess, error in zip(list(sections)[1:], guesses, errors, strict=True):
            cells = {"cells": len(guess.features), "true_cells": len(truth.features)}
            scores = {
                "discrepancy": error.interval().mean,
                "coherence": coherence(morans_i(guess), true),
            }
            record("oblique", plane=name, method=method, **cells, **scores)
        gain = errors[1].minus(errors[0])
        record("oblique", plane=name, gain=gain.mean, margin=gain.margin)
        if name == "along y":
            draw(sections, volume.var_names.get_loc(GENE), total)


if __name__ == "__main__":
    main()
