"""Every real series, with slices held out in turn: discrepancy, coherence, realism and uncertainty.

It writes two tables of docs/results.md. The same command again resumes.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import gmean, spearmanr

from benchmarks.measure import WORK, record
from benchmarks.reproduce.page import fill, markdown
from benchmarks.series import Series, all_series
from tpdate_dist.evaluation.candidates import Candidate, candidate
from tpdate_dist.evaluation.expression import HeldOutExpression
from tpdate_dist.evaluation.score import case_units, cloud
from tpdate_dist.execution.engine import Engine
from tpdate_dist.interface.settings import Settings
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.numerics.neighbours import local_mean
from tpdate_dist.prediction.moment import locate
from tpdate_dist.prediction.tissue import draw
from tpdate_dist.prediction.uncertainty import uncertainty
from tpdate_dist.runs.run import Run
from tpdate_dist.synthesis.disagreement import NEIGHBOURS
from tpdate_dist.tuning.compare import Design, compare

PAGE = Path(__file__).resolve().parents[1] / "docs" / "results.md"
OTHERS = ("no texture", "ot-cfm", "pooled", "copy-earlier", "copy-later")
Row = dict[str, Any]


def local_error(run: Run, predicted: Floats, true: Floats) -> Floats:
    """At each predicted cell, the distance between the two slices' mean features around it."""
    ours, truth = cloud(run.slices, predicted), cloud(run.slices, true)
    found, wanted = (
        local_mean(cells.positions, ours.positions, NEIGHBOURS) @ cells.features
        for cells in (ours, truth)
    )
    return np.linalg.norm(found - wanted, axis=1)


def scored(series: Series, hold_out: tuple[float, ...]) -> Iterator[Row]:
    options = {"hold_out": hold_out, "engine": "local", "tracking_uri": "none", "quiet": True}
    settings = Settings.from_options(series.options | options)
    design = Design(("tpdate", "ot-cfm"), [0], ["variance_ratio"], baselines=())
    run, linear = compare(
        series.inputs, str(WORK / "held_out" / series.name), settings, design
    ).runs
    for case in Engine("local", 1).run(case_units(run, ["tpdate", *OTHERS[2:]])):
        moment = locate(run.slices, case.held_out.time)
        guesses = case.candidates | {"ot-cfm": candidate(linear, moment, "ot-cfm")}
        origins, even = zip(*draw(run, moment, texture=False), strict=True)
        guesses["no texture"] = Candidate(np.vstack(even), list(origins))
        truth = HeldOutExpression(run, case.held_out, case.truth, case.rows)
        (own, realism), states = truth.score(guesses["tpdate"]), guesses["tpdate"].states
        scores = {name: truth.score(guesses[name]) for name in OTHERS}
        others = {name: found for name, (found, _) in scores.items()}
        ranks = spearmanr(uncertainty(run, moment, states), local_error(run, states, case.truth))
        yield record(
            "held_out",
            slice=f"{series.name}, {case.held_out.time:g} {series.unit}".strip(),
            series=series.name,
            tpdate=own.interval(),
            **{name: found.interval() for name, found in others.items()},
            leads={name: found.minus(own) for name, found in others.items()},
            coherences={"tpdate": realism.pop("coherence")}
            | {name: more["coherence"] for name, (_, more) in scores.items()},
            **realism,
            spearman=float(ranks.statistic),
        )


def discrepancies(rows: list[Row]) -> str:
    """Discrepancy in thousandths, and coherence. Bold is worse than TP-DATE beyond noise."""

    def entry(row: Row, name: str) -> str:
        lead = row["leads"].get(name)
        mark = "" if lead is None or not lead.clear else "**" if lead.mean > 0 else "*"
        coherence = f"{row['coherences'][name]:.2f}".replace("nan", "none")
        return f"{mark}{1000 * row[name].mean:.0f}{mark}, {coherence}"

    names = ("tpdate", *OTHERS)
    lines = [[row["slice"], *(entry(row, name) for name in names)] for row in rows]
    ratios = [gmean([row[name].mean / row["pooled"].mean for row in rows]) for name in names]
    lines.append(["Discrepancy over `pooled`, geometric mean", *(f"{r:.2f}" for r in ratios)])
    medians = [np.nanmedian([row["coherences"][name] for row in rows]) for name in names]
    lines.append(["Coherence, median", *(f"{median:.2f}" for median in medians)])
    return markdown(["Held-out slice", *names], lines)


def realism(rows: list[Row]) -> str:
    """The range over each series' held-out slices."""
    forms = {"zeros": ".0%", "true_zeros": ".0%", "variance_kept": ".2f", "spearman": ".2f"}
    lines = []
    for series in dict.fromkeys(row["series"] for row in rows):
        line = [series]
        for name, form in forms.items():
            values = [row[name] for row in rows if row["series"] == series]
            line.append(" to ".join(dict.fromkeys(format(f(values), form) for f in (min, max))))
        lines.append(line)
    header = ["Series", "Zeros", "True zeros", "Variance kept", "Uncertainty against error"]
    return markdown(header, lines)


if __name__ == "__main__":
    found = []
    for each in all_series():
        own_rows = [row for hold_out in each.folds for row in scored(each, hold_out)]
        found += sorted(own_rows, key=lambda row: float(row["slice"].split()[1]))
    fill(PAGE, {"discrepancy": discrepancies(found), "realism": realism(found)})
