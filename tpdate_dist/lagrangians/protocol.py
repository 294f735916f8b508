"""What the coupling and the flow need from a Lagrangian."""

import math
from numbers import Real
from typing import ClassVar, NamedTuple, Protocol, runtime_checkable

from tpdate_dist.interface.errors import InputError
from tpdate_dist.numerics.arrays import Floats, Ints


class TravellingPair(NamedTuple):
    """Two cells on their way: positions `x`, `y` and velocities `dx`, `dy`, each (n, d).

    Examples
    --------
    >>> x0, x1, y0, y1 = np.eye(4)[:, None]
    >>> x, y, dx, dy = tpd.lagrangians.Fusion().travel(x0, x1, y0, y1, np.array([0.5]))
    """

    x: Floats
    y: Floats
    dx: Floats
    dy: Floats


@runtime_checkable
class Lagrangian(Protocol):
    """A cost of motion L(t, x, y, ẋ, ẏ) that is unchanged when the two cells swap roles.

    A cell goes from `x0` to `x1` while its partner goes from `y0` to `y1`, over t in [0, 1]. These
    are the paper's z = (x₀, x₁) and z′ = (y₀, y₁), of its section 4.1. The endpoints are arrays
    (n, d), one pair to a row.

    Examples
    --------
    >>> isinstance(tpd.lagrangians.Kinetic(), tpd.lagrangians.Lagrangian)
    True
    """

    def action(self, x0: Floats, x1: Floats, y0: Floats, y1: Floats) -> Floats:
        """The action A(z, z′) of each pair, (n,): the least ∫ L dt over all of its paths."""

    def travel(self, x0: Floats, x1: Floats, y0: Floats, y1: Floats, t: Floats) -> TravellingPair:
        """The travelling pair, which attains the action. Each pair has its own time in `t` (n,)."""


class Partners(NamedTuple):
    """Cells that go from `y0` to `y1`, each (R, d), and their `weights` (R,) in a mean."""

    y0: Floats
    y1: Floats
    weights: Floats


class Interaction(Protocol):
    """The part of an action that joins the two cells: A(z, z′) less the kinetic energy of each.

    The coupling's gradient at z needs its mean over partners z′ that are drawn from the plan.
    """

    compiled: ClassVar[bool]  # Whether `mean` is a compiled loop that releases the GIL.

    def mean(self, x0: Floats, x1: Floats, rows: Ints, cols: Ints, partners: Partners) -> Floats:
        """Σ_r weights[r] · interaction(x0[rows[e]], x1[cols[e]], y0[r], y1[r]) for each edge e.

        `x0` (n, d) and `x1` (m, d) are the cells of the two slices. `rows`, `cols` and the result,
        which is float64, have one entry for each edge. Sorted `rows` are fastest.
        """


def settle_weights(lagrangian: object, **may_be_zero: bool) -> None:
    """Check the named weights of a frozen dataclass and make them floats, for a stable repr."""
    for name, zero_allowed in may_be_zero.items():
        value = getattr(lagrangian, name)
        number = float(value) if isinstance(value, Real) else math.nan
        if not math.isfinite(number) or number < 0 or (number == 0 and not zero_allowed):
            wanted = "a number of 0 or more" if zero_allowed else "a positive number"
            raise InputError(f"{type(lagrangian).__name__} has {name} = {value!r}. Give {wanted}.")
        object.__setattr__(lagrangian, name, number)
