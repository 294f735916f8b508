"""A simulated embryo of counts that lengthens and curls while its progenitors take three fates.

A cell's home is a point of the unit disc: tail to head along x, belly to back along y. Its home
fixes its fate and its pace. The genes bear the names of known markers, but every value is made up.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.sparse import csr_matrix, vstack
from scipy.special import expit

from tpdate_dist.numerics.arrays import Floats, Ints

# Each cell type and its marker: the progenitor, then a passing and a final type for each fate.
MARKERS = {
    "progenitor": "Pou5f1",
    "chondroblast": "Sox9",
    "cartilage": "Acan",
    "myoblast": "Myf5",
    "muscle": "Myh3",
    "neuroblast": "Neurog2",
    "neuron": "Tubb3",
}
# Genes that tell where a cell lives, whatever its type.
REGIONAL = {"head": "Otx2", "tail": "Hoxd13", "back": "Msx1", "belly": "Foxf1"}
GENES = 300
GROWTH = 5 / 3  # of the number of cells, by time 1
_PROGRAMME = 18  # genes that follow each marker
_FATE_BORDERS = (-0.27, 0.27)  # cut the disc into three layers of about equal area
_DISPERSION = 0.25  # a count's variance is μ + 0.25 μ²
_LOG_DEPTH_SPREAD = 0.35
_CHUNK = 10_000


def development(cells: int, seed: int, times: Sequence[float]) -> AnnData:
    """One slice at each time from 0 to 1, sampled afresh. The slice at time 0 has `cells` cells."""
    names, baseline, effects = _genes(np.random.default_rng([seed, 0]))
    counts, positions, types, fates = [], [], [], []
    for index, time in enumerate(times):
        rng = np.random.default_rng([seed, 1 + index])
        homes = _homes(rng, round(cells * (1 + (GROWTH - 1) * time)), time)
        activity, cell_types, fate = _differentiate(rng, homes, time)
        for first in range(0, len(homes), _CHUNK):
            counts.append(_count(rng, baseline + activity[first : first + _CHUNK] @ effects))
        positions.append(_shape(homes, time)[0])
        types.append(cell_types)
        fates.append(fate)
    sizes = [len(block) for block in types]
    obs = pd.DataFrame(
        {
            "time": np.repeat(times, sizes),
            "cell_type": pd.Categorical.from_codes(np.concatenate(types), pd.Index(MARKERS)),
            "fate": pd.Categorical.from_codes(np.concatenate(fates), pd.Index(MARKERS)[2::2]),
        },
        index=[f"cell_{row}" for row in range(sum(sizes))],
    )
    return AnnData(
        vstack(counts, format="csr"),
        obs=obs,
        var=pd.DataFrame(index=names),
        obsm={"spatial": np.concatenate(positions)},
    )


def _shape(homes: Floats, time: float) -> tuple[Floats, Floats]:
    """Positions in µm, and the area that a unit of the disc covers there, up to a constant."""
    x, y = homes.T
    width = 200 * (1 + (0.2 + 0.3 * time) * x)
    along, across = 380 * (1 + (GROWTH - 1) * time) * x, width * y
    radius = 380 / (0.15 + 0.6 * time)
    points = (radius + across) * np.exp(-1j * along / radius) * 1j - 1j * radius
    return np.column_stack([points.real, points.imag]), width * (radius + across)


def _homes(rng: np.random.Generator, cells: int, time: float) -> Floats:
    """Homes that fill the outline at `time` with a uniform density."""
    points = np.sqrt(rng.random(10 * cells)) * np.exp(2j * np.pi * rng.random(10 * cells))
    homes = np.column_stack([points.real, points.imag])
    area = _shape(homes, time)[1]
    return homes[rng.choice(len(homes), cells, replace=False, p=area / area.sum())]


def _differentiate(
    rng: np.random.Generator, homes: Floats, time: float
) -> tuple[Floats, Ints, Ints]:
    """Each cell's activity, 0 to 1, of every type's and region's programme; its type; its fate."""
    x, y = homes.T
    layer = y / np.sqrt(1 - 0.8 * x**2) + rng.normal(0, 0.05, len(x))
    fate = np.digitize(layer, _FATE_BORDERS)
    # The head leads, and the tip of the tail keeps its progenitors.
    pace = (1 + 0.1 * x) * expit((x + 0.72) / 0.03)
    maturity = time * pace + rng.normal(0, 0.05, len(x))
    begun, ended = expit((maturity - 0.25) / 0.09), expit((maturity - 0.72) / 0.09)
    rows = np.arange(len(x))
    stages = np.zeros((len(x), len(MARKERS)))
    stages[:, 0] = 1 - begun
    stages[rows, 1 + 2 * fate] = begun - ended
    stages[rows, 2 + 2 * fate] = ended
    regions = expit((np.column_stack([x, -x, layer, -layer]) - 0.4) / 0.2)
    return np.hstack([stages, regions]), stages.argmax(axis=1), fate


def _genes(rng: np.random.Generator) -> tuple[list[str], Floats, Floats]:
    """The genes' names, their log mean counts at rest, and what each programme adds to those."""
    markers = [*MARKERS.values(), *REGIONAL.values()]
    names = markers + [f"gene_{column:03}" for column in range(len(markers), GENES)]
    baseline = rng.normal(-0.9, 1.1, GENES)
    effects = np.zeros((len(markers), GENES))
    followers = rng.permutation(np.arange(len(markers), GENES))
    for row in range(len(markers)):
        genes = followers[row * _PROGRAMME : (row + 1) * _PROGRAMME]
        effects[row, genes] = rng.uniform(1, 3, _PROGRAMME) * (1 if row < len(MARKERS) else 0.5)
        baseline[genes] -= 0.7
        baseline[row], effects[row, row] = -2.5, 5
    # A passing type is between progenitor and fate, with a marker and a faint programme of its own.
    passing, final = slice(1, len(MARKERS), 2), slice(2, len(MARKERS), 2)
    effects[passing, len(markers) :] *= 0.3
    effects[passing] += 0.6 * (effects[0] + effects[final])
    return names, baseline, effects


def _count(rng: np.random.Generator, log_means: Floats) -> csr_matrix:
    """Negative binomial counts, at a depth that varies from cell to cell."""
    means = np.exp(log_means + rng.normal(0, _LOG_DEPTH_SPREAD, (len(log_means), 1)))
    rates = rng.gamma(1 / _DISPERSION, means * _DISPERSION)
    return csr_matrix(rng.poisson(rates).astype(np.int32))
