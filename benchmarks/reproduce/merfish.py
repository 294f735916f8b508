"""Hold-one-out and the path ablation on three MERFISH sections."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from benchmarks.reproduce.page import TITLES, caption, markdown, plus_minus
from tpdate_dist.evaluation.over_seeds import difference, summarise
from tpdate_dist.evaluation.score import Record
from tpdate_dist.interface.settings import METHODS, Settings
from tpdate_dist.tuning.compare import Design, compare

DISTANCES = ("discrepancy", "spatial_w2", "expression_w2", "sc_emse", "fused_w2")


def files(folder: Path) -> list[Path]:
    return [folder / f"merfish_{depth}_paste.h5ad" for depth in (4, 9, 14)]


def tables(
    sections: list[Path], work: Path, seeds: Sequence[int], settings: Settings
) -> dict[str, str]:
    settings = replace(settings, time_key="slice_id", hold_out=(0.09,))
    design = Design(METHODS, seeds, DISTANCES)
    scores = compare(sections, str(work / "merfish"), settings, design).scores
    return {"differences": differences(scores) + caption(seeds, settings)}


def differences(scores: Sequence[Record]) -> str:
    """tpdate minus each other method, with its 95% interval. What excludes 0 is bold."""
    table, rows = pd.DataFrame(scores), []
    for other in summarise(scores)["method"][1:]:
        gaps = [difference(table, name, "tpdate", other) for name in DISTANCES]
        marks = ["**" if gap.clear else "" for gap in gaps]
        texts = (plus_minus(*gap, sign="+") for gap in gaps)
        rows.append([other, *(mark + text + mark for mark, text in zip(marks, texts, strict=True))])
    return markdown(["tpdate minus", *map(TITLES.get, DISTANCES)], rows)
