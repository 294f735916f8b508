"""Markdown tables, and their places in a page."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from tpdate_dist.interface.errors import InputError
from tpdate_dist.interface.settings import Settings

TITLES = {
    "discrepancy": "Discrepancy",
    "spatial_mse": "Spatial MSE",
    "pair_distortion": "Pair distortion",
    "spatial_w2": "Spatial W₂",
    "expression_w2": "Expression W₂",
    "sc_emse": "SC-eMSE",
    "fused_w2": "Fused W₂",
    "variance_ratio": "Variance ratio",
}


def fill(page: Path, tables: Mapping[str, str]) -> None:
    """Put each table between its `<!-- name -->` and `<!-- end -->`."""
    text = page.read_text(encoding="utf-8")
    for name, table in tables.items():
        found = re.search(rf"<!-- {name} -->(.*?)<!-- end -->", text, re.S)
        if found is None:
            raise InputError(f"{page} has no place marked <!-- {name} --> and <!-- end -->.")
        text = f"{text[: found.start(1)]}\n{table}\n{text[found.end(1) :]}"
    page.write_text(text, encoding="utf-8")


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [f"| {' | '.join(map(str, row))} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def caption(seeds: Sequence[int], settings: Settings) -> str:
    budget = f"{settings.steps:,} steps of {settings.batch_size} pairs"
    return f"\n\nSeeds: {len(seeds)}. Training: {budget}."


def plus_minus(mean: float, spread: float, sign: str = "") -> str:
    """Both to the spread's second digit, but the mean to no more than four digits."""
    if math.isnan(spread) or spread <= 1e-9 * abs(mean):
        return f"{mean:{sign}.4g}"
    if max(abs(mean), spread) < 1e-4:
        return f"{mean:{sign}.1e} ± {spread:.1e}"
    decimals = 1 - math.floor(math.log10(spread))
    if mean:
        decimals = min(decimals, 3 - math.floor(math.log10(abs(mean))))
    return f"{mean:{sign}.{max(decimals, 0)}f} ± {spread:.{max(decimals, 0)}f}"


def cells(row: Mapping[str, Any], metrics: Sequence[str]) -> list[str]:
    """A row of `summarise` as text."""
    return [plus_minus(row[f"{name}_mean"], row[f"{name}_std"]) for name in metrics]
