"""How the types of each slice pass into those of the next, for the Sankey diagrams."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from tpdate_dist.fates.lineage import descent, kinship
from tpdate_dist.figures.colours import MOST_NAMES, OTHER, Legend, Palette
from tpdate_dist.figures.sankey import LEAST_RIBBON, Flows
from tpdate_dist.numerics.arrays import Bools, Floats
from tpdate_dist.prediction.columns import label_column
from tpdate_dist.report.genes import evenly
from tpdate_dist.report.views import OTHERS
from tpdate_dist.runs.run import Run
from tpdate_dist.runs.samples import cell_weights

_MOST_SLICES = 12
_LONGEST_NAME = 40


def type_flows(
    run: Run, key: str | None, indices: Sequence[int] | None = None, palette: Palette = None
) -> Flows:
    """Between the fitted slices `indices`. The types that have no colour count as one."""
    fitted = run.slices.fitted
    indices = indices or evenly(range(len(fitted)), _MOST_SLICES)
    labels = [label_column(run, piece, key) for piece in (*fitted, *run.slices.held_out)]
    legend = Legend.of(key or run.settings.label_key[0], labels, palette)
    names = [*legend.names[: len(legend.colours)], OTHERS]

    def types(own: Any) -> Any:
        return np.minimum(legend.codes(own) % (len(legend.names) + 1), len(names) - 1)

    def by_type(k: int, cells: Bools | bool = True) -> Floats:
        weights = cell_weights(fitted[k]) * cells
        return np.bincount(types(labels[k]), weights, len(names)).astype(float)

    def fertile(k: int, later: int) -> Bools:
        return kinship(run, later, np.arange(0), k)[1] > 0

    shares = np.array([by_type(k) for k in indices])
    continued = np.array([by_type(k, fertile(k, later)) for k, later in pairwise(indices)])
    masses = np.zeros((len(indices) - 1, len(names), len(names)))
    for mass, total, ends in zip(masses, shares[1:].sum(axis=1), pairwise(indices), strict=True):
        table = descent(run, *ends, key)
        np.add.at(mass, np.ix_(*map(types, table.axes)), table.to_numpy() / total)
    totals = shares.sum(axis=1, keepdims=True)
    shares, continued = shares / totals, continued / totals[:-1]
    times = [fitted[k].label for k in indices]
    return Flows(legend.key, times, names, [*legend.colours, OTHER], shares, masses, continued)


def flow_entries(run: Run, legends: Sequence[Legend]) -> list[dict[str, Any]]:
    """The nodes and links that Plotly takes, for each column of the report's labels."""
    entries = []
    for flows in (type_flows(run, own.key) for own in legends if 0 < own.total <= MOST_NAMES):
        pair, source, target = np.nonzero(flows.masses >= LEAST_RIBBON)
        # Plotly makes a bar as high as its ribbons, which with growth can exceed its share.
        heights = flows.shares.copy()
        heights[:-1] = np.maximum(heights[:-1], flows.masses.sum(axis=2))
        bars = replace(flows, shares=heights / heights.sum(axis=1).max())
        width, depths, named = len(flows.names), bars.depths, bars.named
        ends = [pair * width + source, (pair + 1) * width + target]
        used, places = np.unique(ends, return_inverse=True)
        nodes = [
            {
                "name": flows.names[j][:_LONGEST_NAME],
                "colour": flows.colours[j],
                "column": k,
                "depth": depths[k, j],
                "named": bool(named[k, j]),
            }
            for k, j in (divmod(node, width) for node in used.tolist())
        ]
        links = dict(zip(("source", "target"), places.tolist(), strict=True))
        links["value"] = flows.masses[pair, source, target].round(5).tolist()
        about = {"key": flows.key, "times": flows.times, "least": LEAST_RIBBON}
        entries.append(about | {"nodes": nodes, "links": links})
    return entries
