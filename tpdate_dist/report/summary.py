"""What a console or a notebook shows: a model in a few lines, and scores with their verdict."""

import textwrap
from collections.abc import Iterable
from dataclasses import fields
from html import escape
from itertools import pairwise
from typing import Any

import pandas as pd

from tpdate_dist.data.slices import Slice
from tpdate_dist.interface.errors import spelled
from tpdate_dist.runs.run import Run
from tpdate_dist.runs.stages import read_solves

_MOST_SLICES = 8
_WIDTH = 100

Rows = dict[str, list[str]]


class _Judged(pd.DataFrame):
    """A table that shows its verdict first. What is derived from it, or unpickled, is plain."""

    def __repr__(self) -> str:
        # Wrapped, since a console would cut out the middle columns, the discrepancy among them.
        table = self.to_string(line_width=_WIDTH, float_format="{:.4g}".format)
        return f"{sentences_as_text(self.attrs.get('verdict', ()))}\n\n{table}".lstrip("\n")

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        said = "".join(f"<p>{escape(text)}</p>" for text in self.attrs.get("verdict", ()))
        return table and _untypeset(said) + table

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return pd.DataFrame, (), self.__getstate__()


def with_verdict(table: pd.DataFrame, sentences: Iterable[str]) -> pd.DataFrame:
    judged = _Judged(table)
    judged.attrs = table.attrs | {"verdict": list(sentences)}
    return judged


def sentences_as_text(sentences: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(text, _WIDTH, subsequent_indent="  ") for text in sentences)


def as_text(run: Run) -> str:
    lines = [f"Model in {run.root}"]
    for title, texts in _rows(run).items():
        wrapped = [line for text in texts for line in textwrap.wrap(text, _WIDTH - 12)]
        lines += [f"  {'' if k else title:10}{line}" for k, line in enumerate(wrapped)]
    return "\n".join(lines)


def as_html(run: Run) -> str:
    left = 'style="text-align: left; vertical-align: top"'
    rows = ""
    for title, texts in _rows(run).items():
        line = "<code>{}</code>" if title in ("Settings", "Next") else "{}"
        cell = "<br>".join(line.format(escape(text)) for text in texts)
        rows += f"<tr><th {left}>{title}</th><td {left}>{cell}</td></tr>"
    heading = f"<b>Model</b> in <code>{escape(run.root)}</code>"
    return _untypeset(f"{heading}<table>{rows}</table>")


def _untypeset(html: str) -> str:
    """Keeps a notebook from typesetting what lies between two dollar signs."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>'


def _rows(run: Run) -> Rows:
    if not run.trained.still_there():
        return {
            "Gone": ["The folder has been moved, or fitted with other settings. Load it again."]
        }
    slices, solves, trained = run.slices, read_solves(run.coupled), run.trained.summary
    pairs = zip(pairwise(slices.fitted), solves, strict=True)
    unfinished = [f"{a.label} → {b.label} ({s.reason})" for (a, b), s in pairs if not s.converged]
    plans = f"{len(solves) - len(unfinished)} of {len(solves)} converged, "
    plans += f"with gaps of up to {max(solve.gap for solve in solves):.2%}"
    features = f"{slices.n_features:,} from {slices.feature_key}"
    if run.settings.features is None:
        features = f"{slices.n_features} principal components of {len(slices.genes or ()):,} genes"
    rows = {
        "Fitted": [f"{slices.time_key} {_listed(slices.fitted)}"],
        "Held out": [f"{slices.time_key} {_listed(slices.held_out)}"] if slices.held_out else [],
        "Features": [features],
        "Settings": [_settings(run)],
        "Plans": [plans, *(f"Not converged: {pair}" for pair in unfinished[:_MOST_SLICES])],
        "Training": [f"{run.settings.steps:,} steps, to a loss of {trained['loss']:.3g}"],
        "Alignment": [spelled(n, "python") for n in run.aligned.summary["notes"]],
        "Next": _next_steps(run),
    }
    return {title: texts for title, texts in rows.items() if texts}


def _listed(slices: list[Slice]) -> str:
    if len(slices) > _MOST_SLICES:
        cells = sum(piece.cells for piece in slices)
        return f"{slices[0].label} to {slices[-1].label} ({len(slices)} slices, {cells:,} cells)"
    return ", ".join(f"{piece.label} ({piece.cells:,} cells)" for piece in slices)


def _settings(run: Run) -> str:
    """The weights and the alignment as they were resolved, and what else is not the default."""
    settings, (eta, lam) = run.settings, run.coupled.summary["weights"]["spatial"]
    shown: dict[str, object] = {"method": settings.method, "align": settings.alignment}
    if settings.lagrangian is None:
        shown |= {"eta": float(f"{eta:.3g}"), "lam": float(f"{lam:.3g}")}
    stored = settings.to_json()
    for setting in fields(settings):
        if setting.metadata["stage"] and getattr(settings, setting.name) != setting.default:
            shown.setdefault(setting.name, stored[setting.name])
    for said_elsewhere in ("time_key", "times", "time_map", "hold_out", "coordinates", "steps"):
        shown.pop(said_elsewhere, None)
    return ", ".join(f"{k}={list(v) if isinstance(v, tuple) else v!r}" for k, v in shown.items())


def _next_steps(run: Run) -> list[str]:
    first, second = run.slices.fitted[:2]
    halfway = (first.time + second.time) / 2
    counts = ", counts=True" * bool(run.measured and run.measured.genes)
    steps = [f"model.predict({halfway:.12g}{counts})", "tpd.pl.slices(model)", "model.report()"]
    steps += ["tpd.pl.uncertainty(model)"] * (run.archived is not None)
    if run.slices.held_out:
        steps.insert(0, "model.evaluate()")
    if labels := run.settings.label_key:
        key = f", label_key={labels[0]!r}" * (len(labels) > 1)
        steps.append(f"model.transitions({first.time:.12g}, {second.time:.12g}{key})")
    return steps + ["tpd.pl.growth(model)"] * run.settings.growth
