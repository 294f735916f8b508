"""The real series of slices, each with only the options that say what it is."""

from dataclasses import dataclass
from typing import Any

import anndata
import numpy as np

from benchmarks.real_data import required


@dataclass(frozen=True)
class Series:
    """Each of the `folds` holds out slices of which no two are neighbours."""

    name: str
    unit: str
    inputs: Any
    options: dict[str, Any]
    folds: list[tuple[float, ...]]


def merfish() -> Series:
    files = [str(required(f"merfish/merfish_{depth}_paste.h5ad")) for depth in (4, 9, 14, 19)]
    options = {"time_key": "slice_id", "axis": "depth"}
    return Series("MERFISH", "mm", files, options, [(0.09,), (0.14,)])


def all_series() -> list[Series]:
    counts, places = (
        [str(required(f"breast/slice{k}{ending}.csv")) for k in (1, 2, 3, 4)]
        for ending in ("", "_coor")
    )
    breast = {"coordinates": places, "times": [1, 2, 3, 4], "axis": "depth", "align": "rigid"}
    nuclei = {"features": "X", "spatial_key": "spatial3d"}
    names = ["starmap/volume", "hypothalamus/sections", "axolotl/sections", "worm/embryo"]
    starmap, hypothalamus, axolotl, worm = ([str(required(f"{name}.h5ad"))] for name in names)
    classes = {"features": "X", "axis": "depth", "align": "rigid"}
    reporters = anndata.read_h5ad(required("worm_reporters/embryo.h5ad"))
    reporters.X = np.log1p(reporters.X / 1000)  # Fluorescence, as features.
    return [
        merfish(),
        Series("STARmap", "µm", starmap, {"axis": "depth"}, [(20, 40, 60, 80)]),
        Series("Breast", "", counts, breast, [(2,), (3,)]),
        Series("Hypothalamus", "mm", hypothalamus, classes, [(-0.19, -0.04, 0.11)]),
        Series("Axolotl", "days", axolotl, {"features": "X", "align": "mirror"}, [(5, 15), (10,)]),
        Series("Worm", "min", worm, nuclei, [(103.5, 133.5, 163.5, 193.5)]),
        Series("Reporters", "frames", reporters, nuclei, [(90, 110, 130, 150)]),
    ]
