"""The spatial test, on patterns whose relation to the fate is known."""

import numpy as np
import pytest
from scipy.stats import pearsonr

from tpdate_dist.fates.association import patches, spatial_p_values
from tpdate_dist.numerics.groups import group_means


def field(rng, positions, length, count):
    """`count` independent smooth fields of variance 1, from random Fourier features."""
    phases = np.einsum("nd,dgk->ngk", positions, rng.normal(size=(2, count, 12)) / length)
    return np.cos(phases + rng.uniform(0, 2 * np.pi, (count, 12))).sum(axis=2) / np.sqrt(6)


def p_values(positions, fate, genes):
    patch = patches(positions)
    return spatial_p_values(*(group_means(own, patch) for own in (positions, fate, genes)))


@pytest.mark.parametrize("sharp", [False, True])
@pytest.mark.parametrize("length", [0.03, 0.1, 0.3, 1])
def test_unrelated_patterns_are_called_no_more_often_than_the_level(length, sharp):
    rng = np.random.default_rng(0)
    positions = rng.random((1000, 2))
    fate = 1.0 * (np.abs(positions[:, 1] - 0.4 - 0.3 * positions[:, 0] ** 2) < 0.2)
    fields = field(rng, positions, length, 400)
    genes = np.log1p(rng.poisson(0.2 + 5 * (fields > 0) if sharp else np.exp(fields)))
    # 400 genes at a rate of 5% give 20 ± 4.4.
    assert np.sum(p_values(positions, fate, genes) < 0.05) <= 30
    assert np.mean(pearsonr(fate[:, None], genes, axis=0).pvalue < 0.05) > 0.2


def test_a_fate_that_is_scattered_has_drivers_too():
    rng = np.random.default_rng(0)
    positions, fate = rng.random((2000, 3)), 1.0 * (rng.random(2000) < 0.1)
    gene = rng.poisson(0.3 + 3 * fate)
    assert p_values(positions, fate, np.column_stack([gene, np.ones(2000)])).tolist() == [
        pytest.approx(0, abs=1e-8),
        1,
    ]


def test_one_coincidence_is_no_evidence():
    positions, alone = np.random.default_rng(0).random((1000, 2)), np.arange(1000) == 0
    assert p_values(positions, 1.0 * alone, 5.0 * alone[:, None])[0] > 1 / 1000


@pytest.mark.parametrize("cells", [9, 200, 1000])
def test_patches_are_alike_in_size_even_where_cells_coincide(cells):
    sizes = np.bincount(patches(np.random.default_rng(0).integers(3, size=(cells, 2))))
    assert len(sizes) == min(cells, 256)
    assert np.ptp(sizes) <= 1
