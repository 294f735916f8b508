"""The alignment of a pair against its coupling: processor seconds, and the alignment's memory."""

import tempfile
import time
import tracemalloc
from dataclasses import replace

import numpy as np
from anndata import AnnData

from benchmarks.measure import record
from tpdate_dist import simulate
from tpdate_dist.interface.settings import Settings
from tpdate_dist.pipeline.aligning import align
from tpdate_dist.pipeline.checks import check_inputs
from tpdate_dist.pipeline.couple import begin_coupling
from tpdate_dist.pipeline.opening import fitting_place
from tpdate_dist.pipeline.prepare import prepare

WARM_UP_CELLS, CELLS = 3000, 90_000
CASES = {
    "keep": {},
    "rigid": {"align": "rigid"},
    "warp": {"align": "rigid", "deform": "warp"},
    "partial": {"align": "rigid", "overlap": "partial"},
    "everything": {"align": "mirror", "overlap": "partial", "deform": "warp"},
}


def pair(cells: int, cropped: bool) -> AnnData:
    """Two slices of so many cells. Cropped ones are the left and the right 70% of the tissue."""
    adata = simulate("tissue", cells=round(cells / 0.7) if cropped else cells)
    times, x = adata.obs["time"].to_numpy(float), adata.obsm["spatial"][:, 0]
    kept = np.zeros(len(times), bool)
    for end, side in ((0, 1), (1, -1)):
        rows = np.flatnonzero(times == end)
        kept[rows[np.argsort(side * x[rows])[:cells]]] = True
    return adata[kept].copy()


def measure(cells: int, options: dict[str, str], *, coupling: bool = True) -> dict[str, float]:
    settings = Settings.from_options({"features": "X", "engine": "local", "quiet": True, **options})
    data = pair(cells, settings.overlap == "partial")
    inputs, found = check_inputs(data, settings), {}
    with tempfile.TemporaryDirectory() as root, fitting_place(data, inputs, root, settings) as at:
        prepared, start = prepare(at, settings, inputs), time.process_time()
        aligned = align(at, settings, prepared)
        found["align_seconds"], start = time.process_time() - start, time.process_time()
        if coupling:
            begin_coupling(at, settings, prepared, aligned).run(at)
            found["couple_seconds"] = time.process_time() - start
        tracemalloc.start()
        align(at, replace(settings, seed=1), prepared)
        found["align_megabytes"] = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
    return found


def main() -> None:
    measure(WARM_UP_CELLS, {})
    for case, options in CASES.items():
        record("alignment", case=case, cells=CELLS, **measure(CELLS, options))
    for cells in (CELLS // 3, 3 * CELLS):
        found = measure(cells, CASES["everything"], coupling=False)
        record("alignment", case="everything", cells=cells, **found)


if __name__ == "__main__":
    main()
