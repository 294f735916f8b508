import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tpdate_dist.coupling.multiscale.tree import Tree
from tpdate_dist.coupling.parallel import SoloGroup
from tpdate_dist.coupling.pricing.blocks import Blocks
from tpdate_dist.coupling.pricing.scan import Panels, best_partners, scan
from tpdate_dist.coupling.pricing.screening import Screen
from tpdate_dist.coupling.pricing.tile import COLUMNS

ROOT = Path(__file__).parents[3]


@pytest.mark.parametrize(("n", "m", "dims"), [(5, 7, 1), (1001, 333, 54), (64, 2050, 9)])
def test_scan_matches_sorting_the_whole_product(n, m, dims):
    rng = np.random.default_rng(n)
    u, v = rng.normal(size=(n, dims)).astype("f4"), rng.normal(size=(m, dims)).astype("f4")
    blocks = Blocks(rng.permutation(m).astype("i4"), np.array([0, 1, m // 2, m]))
    rows, cols = scan(u, Panels.pack(v, blocks), 4, 3)

    for best, scores in ((rows, u @ v.T), (cols, v @ u.T), (best_partners(u, v, 2), u @ v.T)):
        wanted = -np.sort(-scores, axis=1)[:, : best.scores.shape[1]]
        np.testing.assert_allclose(best.scores, wanted, atol=1e-4)
        np.testing.assert_allclose(np.take_along_axis(scores, best.partners, 1), wanted, atol=1e-4)


def test_search_at_the_measured_z_finds_the_best_in_a_few_blocks(ends):
    weights = np.r_[np.ones(50), 100, 100]
    x, y = (side * np.sqrt(2 * weights).astype("f4") for side in ends)
    tree = Tree.grow(ends[1], weights, seed=0)
    blocks = Blocks.refine(ends[1], tree.order, tree.runs(1, 200), np.sqrt(weights))
    y = y[tree.order]
    v = np.column_stack([y, np.ones(len(y)), -np.sum(y**2, axis=1) / 2]).astype("f4")
    scores = x @ y.T + v[:, -1]
    u = np.column_stack([x, -scores.max(axis=1), np.ones(len(x))]).astype("f4")

    screen = Screen.of(v, blocks, SoloGroup())
    z_max = np.quantile(screen.z_needed(u[::10], v, blocks), 0.98)
    found = scan(u, Panels.pack(v, blocks), 1, 0, lambda rows: screen.within(rows, z_max))[0]
    assert np.mean(found.partners[:, 0] == scores.argmax(axis=1)) > 0.96
    assert screen.within(u, z_max).mean() < 0.35


def test_among_many_blocks_a_stray_row_is_screened_as_its_neighbours_are():
    rng = np.random.default_rng(0)
    centres = np.indices((16, 16)).reshape(2, -1).T.astype("f4")
    y = np.repeat(centres, 20, axis=0) + rng.normal(0, 0.25, (5120, 2))
    v = np.column_stack([y, np.ones(len(y)), -np.sum(y**2, axis=1) / 2]).astype("f4")
    x = rng.normal(3, 0.4, (300, 2))
    x[[5, 77]] = [12, 12], [3, 13]
    u = np.column_stack([x, -(x @ y.T + v[:, -1]).max(axis=1), np.ones(len(x))]).astype("f4")
    screen = Screen.of(v, Blocks(np.arange(5120), np.arange(257) * 20), SoloGroup())

    alone = np.hstack([screen.within(row[None], 2.0) for row in u])
    assert alone[:-1, [5, 77]].any(axis=0).all()
    assert np.sum(screen.within(u, 2.0) != alone) < 0.002 * alone.sum()
    np.testing.assert_array_equal(screen.within(u, 2.0)[:, [5, 77]], alone[:, [5, 77]])


def test_the_panels_of_either_width_of_vector_give_the_same_search(tmp_path):
    """The width is fixed on import, so the other one needs a process and a cache of its own."""
    other = 48 - COLUMNS
    script = f"""
from tpdate_dist.coupling.pricing import tile
source = open(tile.__file__).read().replace("6, _columns()", "6, {other}")
exec(compile(source, tile.__file__, "exec"), vars(tile))
assert tile.COLUMNS == {other}
from tests.coupling.pricing.test_search import test_scan_matches_sorting_the_whole_product as check
check(1001, 333, 54)
"""
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script], env=variables, check=True, cwd=ROOT)
