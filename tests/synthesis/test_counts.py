import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.stats import nbinom

from tpdate_dist.synthesis.counts import SHAPE, Rates

CELLS = 20_000
BEFORE = np.array([0.3, 2.0, 2.0, 0.5, 50.0])
AFTER = np.array([1.5, 0.4, 5.0, 0.5, 47.4])


def counts(seed=0):
    return np.random.default_rng(seed).negative_binomial(
        SHAPE, SHAPE / (SHAPE + BEFORE), (CELLS, 5)
    )


def changed(values, kind, whole, before=BEFORE, after=AFTER):
    """With the one feature going from 0 to 1."""
    rates = Rates(kind, whole, before, (after - before)[None], before)
    zeros = np.zeros((len(values), 1), np.float32)
    return rates.change(csr_array(values), zeros, zeros + 1, np.random.default_rng(1)).toarray()


def test_negative_binomial_counts_stay_so_at_the_new_rate():
    # Logged counts have rates that do not depend on the cell's total.
    # The further genes make 1 the commonest value, as it is in any real panel.
    wide = np.hstack([counts(), np.tile([1, 1, 1, 1, 1, 1, 0], (CELLS, 1))])
    rates = (np.append(rate, np.ones(7)) for rate in (BEFORE, AFTER))
    found = np.expm1(changed(np.log1p(wide), "log", False, *rates))[:, :5]
    np.testing.assert_allclose(found, np.rint(found), atol=1e-6)
    wanted = nbinom(SHAPE, SHAPE / (SHAPE + AFTER))
    np.testing.assert_allclose(found.mean(axis=0), wanted.mean(), rtol=0.04)
    np.testing.assert_allclose(found.var(axis=0), wanted.var(), rtol=0.08)
    np.testing.assert_allclose((found == 0).mean(axis=0), wanted.pmf(0), atol=0.012)
    np.testing.assert_allclose(found[:, 3], counts()[:, 3])


def test_large_counts_are_thinned_binomially_and_genes_gain_independently():
    values = np.tile([5000, 5000, 0, 0], (CELLS, 1))
    before, after = np.array([0.5, 0.5, 1e-4, 1e-4]), np.array([0.15, 0.45, 3e-4, 3e-4])
    found = changed(values, "counts", True, before, after)
    np.testing.assert_allclose(found.mean(axis=0), [1500, 4500, 4 / 3, 4 / 3], rtol=0.025)
    np.testing.assert_allclose(found.var(axis=0)[:2], [1050, 450], rtol=0.05)
    assert abs(np.corrcoef(found[:, 2], found[:, 3])[0, 1]) < 0.03


@pytest.mark.parametrize("dtype", [np.uint8, np.int32, np.float32])
def test_whole_counts_stay_whole_and_do_not_wrap_around(dtype):
    values = np.minimum(counts(), 255).astype(dtype)
    found = changed(values, "counts", True, BEFORE / BEFORE.sum(), 3 * AFTER / BEFORE.sum())
    assert found.dtype == dtype
    assert np.array_equal(found, np.rint(found))
    assert (found[:, 4] >= values[:, 4]).all()
    # The first gene's rate goes from `rate` to 15 times that, and its count tells of its own.
    rate, count = values.sum(axis=1) * BEFORE[0] / BEFORE.sum(), values[:, 0]
    wanted = count + 14 * rate * (SHAPE + count) / (SHAPE + rate)
    assert found[:, 0].mean() == pytest.approx(wanted.mean(), rel=0.02)


def test_intensities_are_scaled_and_scaled_values_are_shifted():
    values = np.random.default_rng(0).uniform(1, 2, (10, 5))
    logged = changed(np.log1p(values), "log", whole=False)
    np.testing.assert_allclose(np.expm1(logged), values * AFTER / BEFORE, rtol=1e-5)
    shifted = changed(values - 1.5, "scaled", whole=False)
    np.testing.assert_allclose(shifted, values - 1.5 + AFTER - BEFORE, atol=1e-5)


def test_a_faint_gene_is_not_taken_for_the_size_of_a_molecule():
    values = np.tile([0.001, 1.5, 1.5, 3.0, 0], (2000, 1))
    shares = np.full(5, 0.1)
    found = changed(values, "counts", False, shares, shares * [1, 1, 1, 1, 2])
    assert set(found[:, 4] % 1.5) == {0}
    assert 0.5 < np.mean(found[:, 4] == 0) < 0.9
