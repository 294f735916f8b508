"""What the pictures show, whether they are drawn in the page or by matplotlib."""

from dataclasses import dataclass

import pandas as pd

from tpdate_dist.numerics.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class View:
    """A sample of the `total` cells at one time, shuffled so that any first part is one too.

    kind: "measured", "predicted" or "held out".
    positions: (n, d) in the user's units, without a constant coordinate.
    codes: (n, legends) each cell's place in each legend.
    values: (n, ramps) each cell's value on each ramp, such as a gene's expression.
    """

    time: float
    label: str
    kind: str
    total: int
    positions: Floats
    codes: Ints
    values: Floats


@dataclass(frozen=True, eq=False)
class Placement:
    """A sample of one slice's positions, (n, d), as given and in the common frame."""

    label: str
    motion: str
    before: Floats
    after: Floats


@dataclass(frozen=True, eq=False)
class Transitions:
    """`shares` of the cells of each earlier label (rows) that go to each later one (columns).

    `types` counts the earlier labels, of which the rarest may have no row.
    """

    key: str
    earlier: str
    later: str
    shares: pd.DataFrame
    types: int
