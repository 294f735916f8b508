"""Choosing η and λ by their scores on held-out slices."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Unpack

import pandas as pd

from tpdate_dist.api.fit import load
from tpdate_dist.api.keywords import Options, with_settings
from tpdate_dist.interface.errors import spelled
from tpdate_dist.interface.messages import in_python
from tpdate_dist.interface.settings import Settings
from tpdate_dist.model import Model
from tpdate_dist.report.summary import sentences_as_text
from tpdate_dist.store import storage
from tpdate_dist.tuning import sweep as pipeline
from tpdate_dist.tuning.folder import BEST
from tpdate_dist.tuning.options import SweepOptions


@dataclass(frozen=True, eq=False)
class Sweep:
    """What `sweep` returns.

    Attributes
    ----------
    path : str
        The sweep folder.
    eta, lam : float
        The best setting.
    within_noise : bool or None
        Whether the next best is within noise of it. None unless `repeats` measured the noise.
    table : DataFrame
        A row for each setting, the best first.
    baselines : mapping
        The scores of the trivial guesses on the same slices.
    notes : tuple of str
        The verdict against the best baseline, then how sure the choice is. The repr has them.

    Examples
    --------
    >>> found = tpd.sweep(adata, out="sweep")
    >>> found.best.predict(7)
    """

    path: str
    eta: float
    lam: float
    within_noise: bool | None
    table: pd.DataFrame
    baselines: Mapping[str, Mapping[str, float]]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return f"Sweep in {self.path}, with .table and .best\n{sentences_as_text(self.notes)}"

    @cached_property
    def best(self) -> Model:
        """The best setting, fitted on all slices.

        Examples
        --------
        >>> tpd.sweep(adata, out="sweep", time_key="day").best.predict(7, counts=True)
        """
        return load(storage.join(self.path, BEST))


@with_settings(hide=["lagrangian"])
@in_python
def sweep(
    data: Any,
    *,
    out: str | os.PathLike[str],
    eta: float | Iterable[float] | None = None,
    lam: float | Iterable[float] | None = None,
    search: Literal["grid", "optuna"] = "grid",
    trials: int | None = None,
    repeats: int = 1,
    objective: str | None = None,
    min_variance: float = 0.9,
    **options: Unpack[Options],
) -> Sweep:
    """Try values of η and λ, and fit the best on all slices.

    Each setting is scored on the slices of `hold_out`, or else on each interior slice in turn.

    Parameters
    ----------
    data : AnnData, path or URL, or a list of these
        The slices, told apart by `obs[time_key]` or by `times`. It is never changed.
    out : path or URL
        The sweep folder, in which the same call again resumes.
    eta, lam : float or list of float, optional
        Values of η and of λ: by default 1/16 to 16 times the η that `fit` would choose.
        The preset has the paper's 0.01 to 100.
    search : {"grid", "optuna"}, default "grid"
        Every pair of `eta` and `lam`, or `trials` pairs between their extremes.
    trials : int, optional
        The settings that Optuna tries: by default 25.
    repeats : int, default 1
        Seeds for each setting, from `seed` up. More than one measures the noise.
    objective : str, optional
        The score to make smallest: by default "discrepancy", and with the preset "fused_w2".
    min_variance : float, default 0.9
        The share of the features' variance that the best setting must keep.
    **options

    Returns
    -------
    Sweep

    Examples
    --------
    >>> found = tpd.sweep(adata, out="sweep", time_key="day", eta=[10, 100], lam=[0, 100])
    >>> found.table
    """
    own: dict[str, Any] = {"eta": eta, "lam": lam, "search": search, "trials": trials}
    own |= {"repeats": repeats, "objective": objective, "min_variance": min_variance}
    root = storage.absolute(out)
    found = pipeline.sweep(data, root, Settings.from_options(options), SweepOptions(**own))
    best = found.table.iloc[0]
    return Sweep(
        root,
        float(best["eta"]),
        float(best["lam"]),
        found.within_noise,
        found.table,
        found.baselines,
        tuple(map(spelled, found.notes)),
    )
