"""An ellipsoid with a core, cut into 7 sections. Depths are in mm, and positions in µm."""

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.sparse import csr_matrix

CENTRE = np.array([1000.0, -400.0, 300.0])
WHOLE, CORE = np.array([260.0, 210.0, 280.0]), np.array([180.0, 120.0, 280.0])
DEPTHS = np.round(0.06 + 0.08 * np.arange(7), 2)
DENSITY = 0.006  # cells to a µm² of a section
MM = {"depth_scale": 1000}


def radius(points, axes):
    """1 on the surface of the ellipsoid with these semi-axes."""
    return np.linalg.norm((points - CENTRE) / axes, axis=1)


def sections():
    """One cell in seven is "rare", at random. Each gene marks the cells of its name."""
    rng, count = np.random.default_rng(0), round(DENSITY * 4 * WHOLE[0] * WHOLE[1])
    depth = np.repeat(DEPTHS, count)
    flat = CENTRE[:2] + rng.uniform(-1, 1, (len(depth), 2)) * WHOLE[:2]
    points = np.column_stack([flat, 1000 * depth])
    core, rare = radius(points, CORE) < 1, rng.random(len(depth)) < 1 / 7
    counts = rng.poisson(np.where(np.column_stack([core, ~core, rare, ~rare]), 30, 1))
    obs = {"depth": depth, "region": np.where(core, "core", "shell / rim")}
    obs = pd.DataFrame(obs | {"kind": np.where(rare, "rare", "common")}).rename(index=str)
    var = pd.DataFrame(index=["Core", "Shell", "Rare", "Common"])
    adata = AnnData(csr_matrix(counts), obs, var, obsm={"spatial": flat})
    return adata[radius(points, WHOLE) < 1].copy()
