"""The paper's table on its two synthetic data sets."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from benchmarks.reproduce.page import TITLES, caption, cells, markdown, plus_minus
from benchmarks.reproduce.trajectories import draw
from tpdate_dist.datasets.simulate import simulate
from tpdate_dist.evaluation.over_seeds import summarise
from tpdate_dist.interface.settings import Settings
from tpdate_dist.tuning.compare import Comparison, Design, compare

METRICS = ("spatial_mse", "pair_distortion", "fused_w2")
METHODS = ("tpdate", "ot-cfm", "gw-cfm", "fgw-cfm")
OURS = "tpdate, our defaults"

# The mean and standard deviation of each of METRICS, as printed in the paper.
PUBLISHED = {
    "rotation": {
        "tpdate": [(0.02565, 0.00480), (0.17174, 0.01483), (5.63983, 0.54717)],
        "ot-cfm": [(0.10601, 0.01460), (0.33787, 0.03021), (11.34260, 0.81057)],
        "gw-cfm": [(0.57642, 0.07041), (0.62157, 0.07289), (23.21205, 1.14792)],
        "fgw-cfm": [(0.10579, 0.02591), (0.33472, 0.04125), (11.30984, 1.50067)],
    },
    "distractor": {
        "tpdate": [(0.02269, 0.00176), (0.16102, 0.00654), (5.35946, 0.20573)],
        "ot-cfm": [(0.11015, 0.00911), (0.32524, 0.01367), (11.63383, 0.50811)],
        "gw-cfm": [(0.65267, 0.06988), (0.64477, 0.04815), (23.34253, 0.74481)],
        "fgw-cfm": [(0.10654, 0.01524), (0.31233, 0.01226), (11.43368, 0.83093)],
    },
}


def table(
    kind: str,
    work: Path,
    seeds: Sequence[int],
    settings: Settings,
    picture: Path,
    count: int | None = None,
) -> str:
    """Of one data set of `count` cells. Rotation's first seed is also drawn to `picture`."""
    settings = replace(
        settings, features="X", scale="none", hold_out=(0.5,), label_key=("cell_type",)
    )
    recipe = replace(settings, preset="paper", eta=1, lam=16)
    data, root = simulate(kind, cells=count), str(work / kind)
    paper = compare(data, root, recipe, Design(METHODS, seeds, METRICS, ["copy-earlier"]))
    ours = compare(data, root, settings, Design(["tpdate"], seeds[:1], METRICS, []))
    if kind == "rotation":
        draw(dict(zip(METHODS, paper.runs, strict=False)) | {OURS: ours.runs[0]}, picture)
    return _beside_published(kind, paper, ours) + caption(seeds, settings)


def _beside_published(kind: str, paper: Comparison, ours: Comparison) -> str:
    scores = paper.scores + [record | {"method": OURS} for record in ours.scores]
    rows = []
    for row in summarise(scores).to_dict("records"):
        method = row["method"]
        rows.append([method, "here", *cells(row, METRICS)])
        if published := PUBLISHED[kind].get(method):
            rows.append(["", "published", *(plus_minus(*pair) for pair in published)])
    return markdown(["Method", "", *map(TITLES.get, METRICS)], rows)
