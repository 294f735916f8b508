import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tpdate_dist import lagrangians as lg
from tpdate_dist.interface.errors import InputError
from tpdate_dist.lagrangians.gromov import StaticFusion
from tpdate_dist.lagrangians.protocol import Partners
from tpdate_dist.lagrangians.terms import split


class Doubled(lg.Fusion):
    def action(self, *ends):
        return 2 * super().action(*ends)


def from_terms_and_directly(lagrangian, source, target, y0, y1):
    rng = np.random.default_rng(0)
    rows, cols = np.divmod(np.arange(len(source) * len(target)), len(target))
    weights = rng.dirichlet(np.ones(len(y0)))
    total = np.zeros(len(rows))
    for term in split(lagrangian, source.shape[1]):
        a, b, c, d = (array[:, term.columns] for array in (source, target, y0, y1))
        total += (
            term.eta / 2 * (((b[cols] - a[rows]) ** 2).sum(1) + weights @ ((d - c) ** 2).sum(1))
        )
        if term.interaction is not None:
            total += term.interaction.mean(a, b, rows, cols, Partners(c, d, weights))
    actions = [
        lagrangian.action(source[rows], target[cols], *np.repeat([[c], [d]], len(rows), axis=1))
        for c, d in zip(y0, y1, strict=True)
    ]
    return total, weights @ actions


@pytest.mark.parametrize("dim", [1, 2, 3, 50])
@pytest.mark.parametrize(
    "lagrangian",
    [
        lg.Kinetic(2),
        lg.Fusion(1, 16),
        lg.Fusion(100, 0.01),
        lg.Fusion(0.01, 100),
        lg.GromovWasserstein(2),
        lg.InnerProductGW(2),
        StaticFusion(0.7, 0.3),
        lg.RadialPotential(np.square),
        Doubled(1, 2),
    ],
    ids=repr,
)
def test_the_terms_add_up_to_the_action(lagrangian, dim, ends):
    """The partners include the cells themselves, so r₀ and r₁ are sometimes 0."""
    y0, y1, _, _ = ends(37, dim)
    assert_allclose(*from_terms_and_directly(lagrangian, y0[:5], y1[:6], y0, y1), rtol=2e-5)


@pytest.mark.parametrize("dim", [2, 3, 5])
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_the_kernel_holds_in_degenerate_cases_and_any_unit(dim, scale, degenerate):
    for pair in (scale * degenerate(dim)).swapaxes(0, 1):
        found, exact = from_terms_and_directly(lg.Fusion(1, 16), *pair[:, None])
        assert_allclose(found, exact, rtol=2e-3, atol=1e-6 * scale**2)


def test_nested_modalities_keep_their_columns(ends):
    inner = lg.Separated([(slice(0, 2), lg.Fusion(3, 4)), (slice(2, 3), lg.Kinetic(5))])
    whole = lg.Separated([(slice(0, 4), lg.Fusion(1, 2)), (slice(5, 8), inner)])
    terms = split(whole, 9)
    assert [(term.columns, term.eta) for term in terms] == [
        (slice(0, 4), 1),
        (slice(5, 7), 3),
        (slice(7, 8), 5),
    ]
    assert terms[1].interaction.compiled
    assert terms[2].interaction is None
    assert_allclose(*from_terms_and_directly(whole, *ends(6, 9)), rtol=1e-5)
    with pytest.raises(InputError, match="beyond the 7 columns"):
        split(whole, 7)


def test_an_action_that_is_not_finite_is_refused(ends):
    class Broken(lg.Kinetic):
        def action(self, x0, x1, y0, y1):
            return np.full(len(x0), np.nan)

    with pytest.raises(InputError, match="one finite number for each pair"):
        from_terms_and_directly(Broken(), *ends(3, 2))


def test_the_package_imports_neither_torch_nor_numba():
    code = "import sys, tpdate_dist.lagrangians.choice; print({'torch', 'numba'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
