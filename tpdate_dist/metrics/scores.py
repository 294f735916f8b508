"""The paper's distances between a predicted slice and the true one, and the variance ratio."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from tpdate_dist.interface.errors import TpdateError
from tpdate_dist.metrics.transport import transport
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.numerics.groups import draw

METRICS = ("spatial_w2", "expression_w2", "fused_w2", "sc_emse", "variance_ratio")
MAX_CELLS = 10_000


@dataclass(frozen=True, eq=False)
class Cloud:
    """Cells of equal mass: `features` x of shape (n, D) and `positions` s of shape (n, d)."""

    features: Floats
    positions: Floats


def score(
    predicted: Cloud,
    truth: Cloud,
    alpha: float,
    *,
    seed: int = 0,
    only: Collection[str] | None = None,
    max_cells: int = MAX_CELLS,
) -> dict[str, float]:
    """The distances of the paper's appendix "Evaluation metrics", and the variance ratio.

    With features x and positions s, and W₂ not squared:

        spatial_w2       W₂ on s
        expression_w2    W₂ on x
        fused_w2         W₂ on (x, αs)
        sc_emse          Σ γ_ij ‖x_i − x′_j‖² / D, under the optimal plan γ of s
        variance_ratio   the prediction's total variance of x, over the truth's

    Parameters
    ----------
    predicted, truth
        The two slices, which may differ in their number of cells.
    alpha
        α, the weight of positions against features.
    seed, max_cells
        A larger slice enters the distances as a seeded sample of `max_cells`, so every method
        meets the same true cells. Distances grow as samples shrink, so the result also has the
        number of true cells, as `cells_scored`.
    only
        The METRICS to compute, by default all.
    """
    wanted = set(METRICS if only is None else only)
    if unknown := wanted - set(METRICS):
        raise ValueError(f"There is no metric {sorted(unknown)}. Choose from {METRICS}.")
    x, s = _sample(predicted, "predicted", max_cells, seed)
    y, h = _sample(truth, "true", max_cells, seed)

    scores = {}
    if wanted & {"spatial_w2", "sc_emse"}:
        plan = transport(s, h)
        scores["spatial_w2"] = plan.distance
        scores["sc_emse"] = plan.mean_square(x, y) / x.shape[1]
    if "expression_w2" in wanted:
        scores["expression_w2"] = transport(x, y).distance
    if "fused_w2" in wanted:
        fused = transport(np.hstack([x, alpha * s]), np.hstack([y, alpha * h]))
        scores["fused_w2"] = fused.distance
    if "variance_ratio" in wanted:
        scores["variance_ratio"] = _variance_ratio(predicted.features, truth.features)
    return {name: scores[name] for name in METRICS if name in wanted} | {"cells_scored": len(y)}


def _sample(cloud: Cloud, name: str, limit: int, seed: int) -> tuple[Floats, Floats]:
    if not len(cloud.features):
        raise TpdateError(f"The {name} slice has no cells, so it cannot be scored.")
    if not (np.isfinite(cloud.features).all() and np.isfinite(cloud.positions).all()):
        raise TpdateError(f"The {name} slice has NaN or infinite values, so it cannot be scored.")
    chosen = draw(len(cloud.features), limit, seed)
    return cloud.features[chosen].astype(np.float64), cloud.positions[chosen].astype(np.float64)


def _variance_ratio(predicted: Floats, true: Floats) -> float:
    """NaN when the true cells are all alike and the predicted ones are not."""
    found, wanted = (float(np.var(x, axis=0, dtype=np.float64).sum()) for x in (predicted, true))
    if wanted == 0:
        return 1.0 if found == 0 else float("nan")
    return found / wanted
