"""Panels and their paints, from a model or from an AnnData."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.sparse import issparse

from tpdate_dist.figures.colours import Legend, Palette
from tpdate_dist.figures.framing import widest_plane
from tpdate_dist.figures.tissue import Paint, Panel
from tpdate_dist.figures.views import View
from tpdate_dist.interface.errors import InputError, Option, did_you_mean
from tpdate_dist.interface.settings import Time
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.report.views import UNCERTAINTY, Viewer, ramp
from tpdate_dist.runs.run import Run

_NOT_LABELS = ("source_cell",)


class Fitted:
    """A run's cells, painted by each of `names`."""

    def __init__(self, run: Run, names: list[str] | None, palette: Palette) -> None:
        keys = list(run.slices.fitted[0].labels())
        names = names or keys[:1]
        uncertain = UNCERTAINTY in names and UNCERTAINTY not in keys
        if uncertain and run.measured is None:
            raise InputError(f"{run.root} keeps no measured values. For uncertainty, fit again.")
        genes = [name for name in names if name not in (*keys, UNCERTAINTY)] if names else None
        labels = [name for name in names if name in keys]
        try:
            self.viewer = Viewer(run, labels, genes, palette, uncertain=uncertain)
        except InputError as error:
            more = (
                f" The label columns are {keys}. For any other gene or column of the input, draw "
                "model.predict(..., counts=True, label_key=...)."
            )
            raise InputError(f"{error}{more * bool(genes)}") from None
        paints: list[Paint] = [*self.viewer.ramps, *self.viewer.legends]
        by_key = {paint.key: paint for paint in paints}
        self.paints = [by_key[name] for name in names] or paints[:1]

    def panel(self, view: View, kind: str) -> Panel:
        viewer = self.viewer
        columns = dict(zip((r.key for r in viewer.ramps), view.values.T, strict=True))
        columns |= zip((legend.key for legend in viewer.legends), view.codes.T, strict=True)
        title = f"{kind}\n{viewer.run.slices.time_key} {view.label}"
        return Panel(title, view.positions[:, viewer.plane], columns, view.kind == "predicted")


class Annotated:
    """The rows of a prediction, or of any AnnData with obsm["spatial"], painted by `names`."""

    def __init__(
        self, adata: AnnData, names: list[str] | None, palette: Palette, time_key: str | None
    ) -> None:
        self._adata, obs = adata, adata.obs
        spatial = np.asarray(adata.obsm.get("spatial", []))
        if spatial.shape[1:] not in [(2,), (3,)] or not len(spatial):
            raise InputError(
                "This AnnData has no cells with 2 or 3 coordinates in obsm['spatial']."
            )
        if time_key is not None and time_key not in obs:
            raise InputError(f"{Option('time_key')} is {time_key!r}. Give one of {list(obs)}.")
        self.time_key = time_key or adata.uns.get("tpdate", {}).get("time_key", "time")
        times = obs.get(self.time_key, pd.Series("", obs.index)).reset_index(drop=True)
        placed = times[np.isfinite(spatial).all(axis=1)]
        self.rows = {t: part.index.to_numpy() for t, part in placed.groupby(placed, observed=True)}
        self.positions = spatial[:, widest_plane(spatial[next(iter(self.rows.values()))])]
        self.paints: list[Paint] = []
        self._columns: dict[str, Any] = {}
        for name in names or [self._default()]:
            values = self._values(name)
            if values.dtype.kind in "fiu":
                self._columns[name] = values.to_numpy(float, na_value=np.nan)
                self.paints.append(ramp(name, self._columns[name]))
            else:
                own = palette
                if own is None and values.dtype == "category" and f"{name}_colors" in adata.uns:
                    own = dict(
                        zip(values.cat.categories, adata.uns[f"{name}_colors"], strict=False)
                    )
                self.paints.append(legend := Legend.of(name, [values], own))
                self._columns[name] = legend.codes(values)

    def panels(self, times: Sequence[Time], cells: int) -> list[Panel]:
        by_label = {_label(time): rows for time, rows in self.rows.items()}
        panels = []
        for label in map(_label, times):
            if label not in by_label:
                raise InputError(
                    f"No cell is at {label!r}. Give {Option('times')} out of {list(by_label)}."
                )
            rows = np.random.default_rng(0).permutation(by_label[label])[:cells]
            sources = self._adata.obs.get("source_time")
            kind = "" if sources is None else "measured\n"
            if kind and set(map(_label, sources.iloc[rows].unique())) != {label}:
                kind = "predicted\n"
            panels.append(self.panel(rows, kind + f"{self.time_key} {label}" * bool(label)))
        return panels

    def paths(self, cells: int) -> tuple[Panel, Floats]:
        """Of what `Model.trajectories` gives: the first time's cells, and (times, n, 2)."""
        if "trajectory" not in self._adata.obs:
            raise InputError("This AnnData has no obs['trajectory']. Give model.trajectories(...).")
        blocks = [pd.Series(r, self._adata.obs["trajectory"].iloc[r]) for r in self.rows.values()]
        whole = pd.concat(blocks, axis=1, join="inner").to_numpy()
        rows = np.random.default_rng(0).permutation(whole)[:cells].T
        first, last = (_label(list(self.rows)[end]) for end in (0, -1))
        return self.panel(rows[0], paths_title(self.time_key, first, last)), self.positions[rows]

    def panel(self, rows: Ints, title: str) -> Panel:
        columns = {name: values[rows] for name, values in self._columns.items()}
        return Panel(title, self.positions[rows], columns, title.startswith("predicted\n"))

    def _default(self) -> str:
        labels = self._adata.obs.select_dtypes("category").columns
        names = [*labels.difference([self.time_key, *_NOT_LABELS], sort=False)]
        names += [*self._adata.var_names[:1], *self._adata.obs.columns]
        if not names:
            raise InputError("This AnnData has no obs column and no gene to colour by.")
        return names[0]

    def _values(self, name: str) -> pd.Series:
        adata = self._adata
        if name in adata.obs:
            return adata.obs[name]
        if adata.X is None or name not in adata.var_names:
            hint = " To have genes, predict with counts=True." * (adata.X is None)
            raise InputError(
                f"{name!r} is no gene, and none of the obs columns {list(adata.obs)}."
                f"{did_you_mean(name, [*adata.obs, *adata.var_names])}{hint}"
            )
        values = adata.X[:, [list(adata.var_names).index(name)]]
        return pd.Series(np.ravel(values.toarray() if issparse(values) else values))


def paths_title(time_key: str, first: str, last: str) -> str:
    return f"{time_key} {first} to {last}, where the dots are"


def _label(time: Any) -> str:
    """Alike for 2 and 2.0, and without the last digits of a sum such as 0.1 + 0.2."""
    if isinstance(time, np.float32):
        time = float(str(time))
    return f"{time:.12g}" if isinstance(time, float | int | np.number) else str(time)
