"""The simulated tissue, made once for each size and kept in the work folder."""

import shutil
import subprocess
from functools import cache

import numpy as np

from benchmarks.commands import TPDATE
from benchmarks.measure import WORK
from tpdate_dist.coupling.options import SolverOptions
from tpdate_dist.execution.coupling.pair_job import PairJob
from tpdate_dist.lagrangians import Fusion, Kinetic, Separated
from tpdate_dist.lagrangians.weights import default_weights, spread
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.store import storage

FEATURES, POSITIONS = slice(0, 50), slice(50, 52)


def tissue_file(cells: int) -> str:
    path = WORK / f"tissue-{cells}.zarr"
    if not path.exists():
        WORK.mkdir(exist_ok=True)
        command = [*TPDATE, "simulate", "tissue", "--cells", str(cells), "--out", str(path)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return str(path)


def state_files(cells: int) -> tuple[str, str]:
    """The first and last slices as zarr arrays, positions scaled as `tpdate fit` scales them."""
    urls = str(WORK / f"states-{cells}" / "0"), str(WORK / f"states-{cells}" / "1")
    if not storage.exists(urls[1]):
        from tpdate_dist import simulate

        adata = simulate("tissue", cells=cells)
        time, positions = adata.obs["time"].to_numpy(float), adata.obsm["spatial"]
        low, high = positions[time != 0.5].min(axis=0), positions[time != 0.5].max(axis=0)
        scaled = (2 * positions - low - high) / (high - low).max()
        for url, end in zip(urls, (time == 0, time == 1), strict=True):
            storage.write_array(url, np.hstack([adata.X[end], scaled[end]], dtype=np.float32))
    return urls


@cache
def weights(cells: int) -> tuple[float, float]:
    """The η and λ that a fit takes by default."""
    states, columns = map(storage.read_array, state_files(cells)), (FEATURES, POSITIONS)
    modalities = dict(zip(("features", "spatial"), columns, strict=True))
    return default_weights([spread(s, modalities, True) for s in states], modalities)["spatial"]


def pair_job(cells: int, lam: float | None = None, **options: object) -> PairJob:
    eta, lam = weights(cells)[0], weights(cells)[1] if lam is None else lam
    out = WORK / "pair"
    shutil.rmtree(out, ignore_errors=True)
    lagrangian = Separated([(FEATURES, Kinetic(1.0)), (POSITIONS, Fusion(eta, lam))])
    solver, folders = SolverOptions(**options), (str(out / "plan"), str(out / "scratch"))
    return PairJob(*state_files(cells), lagrangian, solver, FEATURES, *folders)


def weighted(cells: int) -> tuple[Floats, Floats]:
    """The two slices as vectors whose squared distance is the kinetic cost."""
    scale = np.sqrt([1.0] * FEATURES.stop + [weights(cells)[0]] * 2, dtype=np.float32)
    source, target = (storage.read_array(url) * scale for url in state_files(cells))
    return source, target
