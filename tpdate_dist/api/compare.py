"""Comparing methods over seeds."""

import os
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Unpack

import pandas as pd

from tpdate_dist.api.keywords import FitOptions, with_settings
from tpdate_dist.evaluation.over_seeds import conclusions, summarise
from tpdate_dist.evaluation.score import ALL_METRICS
from tpdate_dist.interface import options as kinds
from tpdate_dist.interface.errors import InputError, Option, spelled
from tpdate_dist.interface.messages import in_python
from tpdate_dist.interface.settings import METHODS, Settings
from tpdate_dist.report.summary import with_verdict
from tpdate_dist.store import storage
from tpdate_dist.tuning import compare as pipeline


@with_settings(hide=["method", "flow", "self_driven"])
@in_python
def compare(
    data: Any,
    *,
    out: str | os.PathLike[str] | None = None,
    methods: Sequence[str] = METHODS,
    seeds: int = 5,
    metrics: Sequence[str] | None = None,
    **options: Unpack[FitOptions],
) -> pd.DataFrame:
    """Fit several methods with several seeds, and score each on the slices of `hold_out`.

    A `lagrangian` serves "tpdate" and "qot-straight".

    Parameters
    ----------
    data : AnnData, path or URL, or a list of these
        The slices, told apart by `obs[time_key]` or by `times`. It is never changed.
    out : path or URL, optional
        A folder for the fits, by default temporary. In it the same call again resumes, and
        further methods or seeds add to what is there.
    methods : list of str, default all
        Of "tpdate", "ot-cfm", "gw-cfm", "fgw-cfm" and "qot-straight". The first is judged against
        the others.
    seeds : int, default 5
        How many, counting up from `seed`.
    metrics : list of str, optional
        The scores to compute: by default all.
    **options

    Returns
    -------
    DataFrame
        A row for each held-out time and method, the trivial baselines included, with
        `<score>_mean` and `<score>_std`. `attrs["scores"]` has each seed's records. Shown or
        printed, it begins with `attrs["verdict"]`: the first method against the others.

    Examples
    --------
    >>> table = tpd.compare(adata, time_key="day", hold_out=5, methods=["tpdate", "ot-cfm"])
    >>> table.attrs["verdict"]
    """
    if "method" in options:
        raise InputError(
            f"A comparison fits several methods. Give {Option('methods')} instead of "
            f"{Option('method')}."
        )
    settings = Settings.from_options(options)
    if settings.flow:
        raise InputError(f"A comparison scores only the particle field. Drop {Option('flow')}.")
    count = kinds.checked("seeds", kinds.COUNT, seeds)
    design = pipeline.Design(
        methods=_names("methods", methods, METHODS),
        seeds=range(settings.seed, settings.seed + count),
        metrics=_names("metrics", ALL_METRICS if metrics is None else metrics, ALL_METRICS),
    )
    with ExitStack() as stack:
        if out is None:
            out = stack.enter_context(tempfile.TemporaryDirectory(prefix="tpdate-"))
            settings = replace(settings, tracking_uri=settings.tracking_uri or "none")
        scores = pipeline.compare(data, storage.absolute(out), settings, design).scores
    table = summarise(scores)
    table.attrs["scores"] = scores
    return with_verdict(table, map(spelled, conclusions(scores)))


def _names(option: str, given: Any, known: Sequence[str]) -> tuple[str, ...]:
    if not (names := kinds.checked(option, kinds.choices(*known), given)):
        raise InputError(f"{Option(option)} is empty. Give one or more of {', '.join(known)}.")
    return names
