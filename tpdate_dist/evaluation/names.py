"""The scores and the baselines in plain words."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

AGREEMENT = "label_agreement"


class Score(NamedTuple):
    """Methods are ranked only by a score whose `best` is lower or higher. A `share` is in %."""

    title: str
    about: str
    best: Literal["lower", "higher", "near 1", "near 100%", "near the truth's"] = "lower"
    share: bool = False


SCORES = {
    "discrepancy": Score("discrepancy", "genes and places together; shrinking cannot win it"),
    "coherence": Score("coherence", "how alike neighbours are, against the truth", "near 1"),
    "zeros": Score("zeros", "the share of values that are 0", "near the truth's", True),
    "variance_kept": Score(
        "variance kept", "by the median gene, against the truth", "near 100%", True
    ),
    "fused_w2": Score("fused W₂", "place and features together"),
    "spatial_w2": Score("spatial W₂", "the shape of the tissue"),
    "expression_w2": Score("expression W₂", "features, wherever the cells are"),
    "sc_emse": Score("SC-eMSE", "features at matching places"),
    "spatial_mse": Score("spatial MSE", "each cell against its own true place"),
    "pair_distortion": Score("pair distortion", "distances between cells"),
    "variance_ratio": Score("variance ratio", "spread of the features against the truth", "near 1"),
}
BASELINES = {
    "copy-earlier": "copying the earlier slice",
    "copy-later": "copying the later slice",
    "pooled": "pooling both neighbours",
    "straight-lines": "straight lines along the plan",
}
# It follows the model's own plan. So it shows what the network adds, and not what the model does.
ABLATION = "straight-lines"
WITHOUT_MODEL = tuple(name for name in BASELINES if name != ABLATION)


def describe(column: str) -> Score | None:
    """None for a column of the records that is no score, such as the time or an interval's end."""
    if column.startswith(AGREEMENT):
        title = f"agreement of {column.removeprefix(AGREEMENT + '_')}"
        return Score(title, "cells whose nearest counterpart has the same label", "higher")
    return SCORES.get(column)


def ranked(columns: Iterable[str]) -> dict[str, Score]:
    """Those of the `columns` that rank methods."""
    found = {column: describe(column) for column in columns}
    return {name: s for name, s in found.items() if s and s.best in ("lower", "higher")}


def title(column: str) -> str:
    score = describe(column)
    return score.title if score else column


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def joined(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
