"""The interaction of the fusion and of Gromov-Wasserstein, as a compiled average over partners."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from tpdate_dist.lagrangians.protocol import Partners
from tpdate_dist.numerics.arrays import Floats, Ints

_DEGREE = 7  # The compiled loop spells out a polynomial of just this degree.


@dataclass(frozen=True)
class Distortion:
    """λ [(r₁ − r₀)² + r₀ r₁ h(α)], where h is the price of turning by α.

    Without `coefficients`, h is 0, and this is the Gromov-Wasserstein cost.

    h vanishes like α⁴ and is smooth in s = 1 − cos(α/2), so it is kept as s² times the polynomial
    with `coefficients` (lowest first), and the inner loop needs no trigonometry.
    """

    lam: float
    coefficients: tuple[float, ...] = ()
    compiled: ClassVar[bool] = True

    @classmethod
    def fit(cls, lam: float, h: Callable[[Floats], Floats]) -> Self:
        series = Chebyshev.interpolate(lambda s: h(2 * np.arccos(1 - s)) / s**2, _DEGREE, [0, 1])
        return cls(lam, tuple(map(float, series.convert(kind=Polynomial).coef)))

    @classmethod
    def on_line(cls, lam: float) -> Self:
        """λ (q₁ − q₀)²: in one dimension α is 0 or π, and h(π) = 4."""
        return cls(lam, (4.0,))

    def mean(self, x0: Floats, x1: Floats, rows: Ints, cols: Ints, partners: Partners) -> Floats:
        # Numba takes long to import, and sampling and prediction have no use for it.
        from tpdate_dist.lagrangians.kernels import mean_distortion

        y0, y1, weights = partners
        coefficients = np.zeros(_DEGREE + 1, np.float32)
        coefficients[: len(self.coefficients)] = self.coefficients
        arrays = tuple(_frozen(array, np.float32) for array in (x0, x1, y0.T, y1.T, weights))
        rows, cols = (_frozen(index, np.int64) for index in (rows, cols))
        return self.lam * mean_distortion(arrays, rows, cols, tuple(coefficients))


def _frozen(array: np.ndarray, dtype: type) -> np.ndarray:
    """One layout for every caller, as Numba compiles anew for each (Ray's are read-only)."""
    view: np.ndarray = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view
