"""The colours that every picture shares."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, is_color_like, to_hex

from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.numerics.arrays import Floats, Ints

# The strong shades first, so that a few labels get colours far apart. Grey is kept for the rest.
_STRONG = [to_hex(colormaps["tab20"](k)) for k in range(0, 20, 2) if k != 14]
_PALE = [to_hex(colormaps["tab20"](k)) for k in range(1, 20, 2) if k != 15]
PALETTE = (*_STRONG, "#393b79", *_PALE, "#8c6d31")
OTHER = "#b4b9bf"
EARLIER, LATER = PALETTE[:2]
MOST_NAMES = 1000

Palette = Sequence[Any] | Mapping[Any, Any] | None


@dataclass(frozen=True)
class Legend:
    """The labels of one column. The first of `names` have `colours`, and the rest are grey.

    `total` counts all the labels, of which at most MOST_NAMES are named.
    """

    key: str
    names: tuple[str, ...]
    colours: tuple[str, ...]
    total: int

    @classmethod
    def of(cls, key: str, columns: Iterable[Any], palette: Palette = None) -> Self:
        """A list of colours goes to the commonest labels, in the order of their names."""
        counts: Counter[str] = Counter()
        for column in columns:
            counts.update({str(k): n for k, n in pd.Series(column).value_counts().items() if n})
        ranked = sorted(counts, key=lambda name: (-counts[name], name))[:MOST_NAMES]
        palette = PALETTE if palette is None else palette
        if not all(map(is_color_like, getattr(palette, "values", lambda: palette)())):
            raise InputError(
                f"{Option('palette')} is {palette!r}. Give a list of colours, or one by label."
            )
        if not isinstance(palette, Mapping):
            palette = dict(zip(sorted(ranked[: len(palette)], key=_order), palette, strict=False))
        own = {str(name): to_hex(c) for name, c in palette.items() if str(name) in counts}
        grey = sorted((name for name in ranked if name not in own), key=_order)
        return cls(key, (*own, *grey), tuple(own.values()), len(counts))

    def codes(self, labels: Any) -> Ints:
        """Each label's place in `names`, or -1 where it is missing or not named."""
        labels = pd.Categorical(labels)
        places = pd.Index(self.names, dtype=object).get_indexer(list(map(str, labels.categories)))
        return np.append(places, -1)[labels.codes]

    def paint(self, codes: Ints) -> Any:
        return np.array([*self.colours, OTHER])[np.minimum(codes, len(self.colours))]


@dataclass(frozen=True)
class Ramp:
    """The colours of a quantity, from `low` to `high`. A cell without a value is grey."""

    key: str
    low: float
    high: float
    colormap: str = "viridis"

    @classmethod
    def of(cls, key: str, values: Floats, colormap: str = "viridis") -> Self:
        """From the 1st to the 99th percentile, or to the greatest where few values are above 0."""
        known = values[np.isfinite(values)]
        low, high, most = np.percentile(known if known.size else [0], [1, 99, 100]).tolist()
        return cls(key, low, high if high > low else most, colormap)

    @property
    def scale(self) -> ScalarMappable:
        colours = colormaps[self.colormap].with_extremes(bad=OTHER)
        return ScalarMappable(Normalize(self.low, self.high), colours)

    def paint(self, values: Floats) -> Any:
        return self.scale.to_rgba(values)


def _order(name: str) -> tuple[int, str]:
    """Numbered clusters by their number, then the rest by name."""
    return (len(name) if name.isdecimal() else 1 << 30, name)
