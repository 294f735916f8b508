"""Predicted slices as AnnData, in the user's own units."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from pandas.api.types import union_categoricals

from tpdate_dist.arrays import Floats
from tpdate_dist.data.slices import Slices
from tpdate_dist.errors import InputError
from tpdate_dist.pipeline.moment import Moment, locate
from tpdate_dist.pipeline.motion import carried_states, velocities
from tpdate_dist.pipeline.run import Run
from tpdate_dist.pipeline.selection import Cells, select
from tpdate_dist.progress import Progress, Update, ignore


def predict(
    run: Run,
    times: Sequence[str | float],
    *,
    source: str = "both",
    genes: bool = False,
    velocity: bool = False,
    progress: Progress = ignore,
) -> AnnData:
    slices = run.slices
    moments = list(dict.fromkeys(locate(slices, time) for time in times))
    if not moments:
        raise InputError("There is no time to predict. Give at least one.")
    if genes and slices.genes is None:
        raise InputError(
            f"This run was fitted on --features {run.settings.features}, which cannot be decoded "
            "to genes. Drop --genes, or fit without --features."
        )
    parts = [(moment, cells) for moment in moments for cells in select(run, moment, source)]
    carried = []
    for done, (moment, cells) in enumerate(parts):
        progress(Update("predict", done, len(parts)))
        carried.append(carried_states(run, moment, cells))
    progress(Update("predict", len(parts), len(parts)))

    states = np.concatenate(carried)
    obsm = {_slot(slices, name): states[:, part] for name, part in slices.modalities.items()}
    features = obsm[slices.feature_key]
    obsm["spatial"] = slices.to_user(obsm["spatial"])
    # Features that came from X go back there.
    genes = genes or slices.feature_key == "X"
    values, var = (
        (slices.decode(features), pd.DataFrame(index=slices.genes)) if genes else (None, None)
    )
    adata = AnnData(values, obs=_obs(run, parts), var=var, obsm=obsm)
    if velocity:
        rates = [velocities(run, part[0], at) for part, at in zip(parts, carried, strict=True)]
        _add_velocities(adata, slices, np.concatenate(rates), genes)
    return adata


def carried_labels(slices: Slices, chosen: Sequence[Cells]) -> dict[str, pd.Categorical]:
    """The labels of the chosen cells, in order."""
    labels = {index: slices.fitted[index].labels() for index in {cells.index for cells in chosen}}
    return {
        key: union_categoricals([labels[c.index][key][c.rows] for c in chosen], ignore_order=True)
        for key in labels[chosen[0].index]
    }


def _slot(slices: Slices, modality: str) -> str:
    return slices.feature_key if modality == "features" else modality


def _obs(run: Run, parts: Sequence[tuple[Moment, Cells]]) -> pd.DataFrame:
    slices, chosen = run.slices, [cells for _, cells in parts]
    counts = [len(cells.rows) for cells in chosen]
    names = [np.asarray(slices.fitted[c.index].names(), dtype=object)[c.rows] for c in chosen]
    obs = pd.DataFrame(carried_labels(slices, chosen), index=pd.RangeIndex(sum(counts)))
    obs[slices.time_key] = np.repeat([moment.time for moment, _ in parts], counts)
    obs["source_cell"] = np.concatenate(names)
    obs["source_time"] = np.repeat([slices.fitted[cells.index].time for cells in chosen], counts)
    if run.settings.growth:
        obs["mass"] = np.concatenate([cells.mass for cells in chosen])
    # Source names can repeat, so a row is named by its time and its number at that time.
    times = obs[slices.time_key]
    return obs.set_axis(list(times.astype(str) + "_" + obs.groupby(times).cumcount().astype(str)))


def _add_velocities(adata: AnnData, slices: Slices, rates: Floats, genes: bool) -> None:
    for name, columns in slices.modalities.items():
        rate = rates[:, columns]
        if name == "spatial":
            rate = slices.to_user(rate) - slices.to_user(np.zeros_like(rate[:1]))
        adata.obsm["velocity_" + _slot(slices, name).removeprefix("X_")] = rate
    if genes:
        rate = rates[:, slices.modalities["features"]]
        adata.layers["velocity"] = slices.decode(rate) - slices.decode(np.zeros_like(rate[:1]))
