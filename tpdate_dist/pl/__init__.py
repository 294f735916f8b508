"""Figures of a fitted model or of a prediction, in matplotlib.

Each function but `animation` returns the Figure that it drew on, and none touches pyplot or
rcParams. Positions in 3D are seen along the axis in which the slices are thinnest.

Examples
--------
>>> tpd.pl.slices(model, color="cell_type").savefig("slices.pdf")
"""

from tpdate_dist.pl._animation import animation
from tpdate_dist.pl._charts import convergence, sankey, scores, transitions, trends
from tpdate_dist.pl._tissue import alignment, comparison, growth, slices, trajectories, uncertainty

__all__ = [
    "alignment",
    "animation",
    "comparison",
    "convergence",
    "growth",
    "sankey",
    "scores",
    "slices",
    "trajectories",
    "transitions",
    "trends",
    "uncertainty",
]


def __dir__() -> list[str]:
    return __all__
