"""Where the columns of a state go in an AnnData, and back.

States here are in the user's units. A coordinate that is constant in the input is in the AnnData,
and not in the states.
"""

import numpy as np
from anndata import AnnData

from tpdate_dist.data.slices import Slices
from tpdate_dist.interface.errors import InputError
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.prediction.moment import locate

_REMEDY = "Give rows of what this model's predict returns for one time."


def slot_names(slices: Slices) -> dict[str, str]:
    """Each modality's key in obsm. One that would overwrite another's slots ends in _input."""
    names: dict[str, str] = {}
    for modality in slices.modalities:
        name = slices.feature_key if modality == "features" else modality
        while name.removeprefix("X_") in (taken.removeprefix("X_") for taken in names.values()):
            name += "_input"
        names[modality] = name
    return names


def by_slot(slices: Slices, rows: Floats, rate: str | None = None) -> dict[str, Floats]:
    """The obsm entries of states, or else of a `rate`, such as "velocity_pca"."""
    slots: dict[str, Floats] = {}
    for modality, name in slot_names(slices).items():
        spatial = modality == "spatial"
        values = np.array(rows[:, slices.modalities[modality]], "f8" if spatial else "f4")
        if spatial and slices.scale.constant:
            index, value = slices.scale.constant
            values = np.insert(values, index, 0 if rate else value, axis=1)
        slots[f"{rate}_{name.removeprefix('X_')}" if rate else name] = values
    return slots


def read_population(slices: Slices, cells: AnnData) -> tuple[Floats, float]:
    """The states (cells, D) of cells at one time, and that time."""
    if not isinstance(cells, AnnData) or slices.time_key not in cells.obs:
        raise InputError(f"The cells are not an AnnData with obs[{slices.time_key!r}]. {_REMEDY}")
    times = cells.obs[slices.time_key].unique()
    if len(times) != 1:
        raise InputError(f"The cells are at {len(times)} times. {_REMEDY}")
    parts = []
    for modality, slot in slot_names(slices).items():
        columns = slices.modalities[modality]
        constant = modality == "spatial" and slices.scale.constant
        shape = (cells.n_obs, columns.stop - columns.start + bool(constant))
        values = np.asarray(cells.obsm.get(slot, ()), np.float64)
        if values.shape != shape or not np.isfinite(values).all():
            raise InputError(f"The cells have no finite obsm[{slot!r}] of shape {shape}. {_REMEDY}")
        parts.append(np.delete(values, constant[0], axis=1) if constant else values)
    return np.hstack(parts), locate(slices, times[0]).time


def moved(slices: Slices, cells: AnnData, states: Floats, time: float) -> AnnData:
    """The same cells with other states. What held only at their earlier time is left out."""
    obs = cells.obs.drop(columns=["mass", "uncertainty"], errors="ignore")
    obs, obsm = obs.assign(**{slices.time_key: time}), by_slot(slices, states)
    uns = {"tpdate": {"time_key": slices.time_key}}
    if slices.feature_key == "X":
        return AnnData(obsm["X"].copy(), obs=obs, var=cells.var.copy(), obsm=obsm, uns=uns)
    return AnnData(obs=obs, obsm=obsm, uns=uns)


def with_rates(slices: Slices, cells: AnnData, **rates: Floats) -> AnnData:
    """A copy with obsm["<name>_<modality>"] for each of the `rates`."""
    found = cells.copy()
    for name, values in rates.items():
        found.obsm.update(by_slot(slices, values, name))
    return found
