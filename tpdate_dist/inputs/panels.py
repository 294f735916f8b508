"""Finding the genes that a slice was not measured for, which an outer join has filled in."""

from collections.abc import Sequence

import numpy as np

from tpdate_dist.inputs.scan import Scan
from tpdate_dist.numerics.arrays import Bools, Floats

# A gene that should be seen in so many cells is seen in none by chance once in e²⁰ = 5e8 times.
_MANY_CELLS = 20
# Seen in less than this share of the cells expected, a gene has been switched off.
_NEARLY_OFF = 0.1
# A gene that is in this share of the cells elsewhere leaves stray counts even where it is off.
_COMMON = 0.2


def filled_with_nan(found: Scan) -> Bools:
    """The genes that are NaN in every cell, unless all are."""
    filled = found.undefined == len(found.finite)
    return filled & ~filled.all()


def filled_with_zeros(found: Scan, fitted: Sequence[Scan]) -> Bools:
    """The genes that are seen in no cell, where neither chance nor biology explains it.

    A tissue that switches genes off leaves more of them nearly off than wholly off. A join leaves
    them wholly off. Then a rarer gene counts as filled in too, if that is likelier than chance.
    """
    unseen = found.detected == 0
    # Codes of 0 and 1, such as cell types, have no stray counts to go by.
    if unseen.all() or not unseen.any() or all(s.whole and s.highest <= 1 for s in fitted):
        return np.zeros_like(unseen)
    cells = len(found.totals)
    expected = _expected(found, [other for other in fitted if other is not found])
    telling = expected >= _MANY_CELLS
    off = telling & unseen
    if off.sum() <= np.sum(telling & ~unseen & (found.detected < _NEARLY_OFF * expected)):
        return off & (expected >= _COMMON * cells)
    share = off.sum() / telling.sum()
    return unseen & (expected > 0) & (share > (1 - share) * np.exp(-expected))


def _expected(found: Scan, others: Sequence[Scan]) -> Floats:
    """In how many cells each gene should be seen, by the slice that has least of it but some."""
    expected = np.full(len(found.detected), np.inf)
    for other in others:
        seen = other.detected > 0
        both = seen & (found.detected > 0)
        # The ratio of what both see allows for the slices' sizes and depths of sequencing.
        ratio = len(found.totals) / max(len(other.totals), 1)
        if both.any():
            ratio = min(ratio, found.detected[both].sum() / other.detected[both].sum())
        expected[seen] = np.minimum(expected, ratio * other.detected)[seen]
    return np.where(np.isfinite(expected), expected, 0)
