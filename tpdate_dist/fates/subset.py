"""The cells of a slice that a user means: by label, name, position or mask."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tpdate_dist.data.slices import Slice
from tpdate_dist.interface.errors import InputError, did_you_mean
from tpdate_dist.interface.options import label_text
from tpdate_dist.interface.settings import Time
from tpdate_dist.numerics.arrays import Ints
from tpdate_dist.prediction.columns import label_column
from tpdate_dist.prediction.moment import measured_index
from tpdate_dist.runs.run import Run


def chosen_rows(run: Run, time: Time, cells: Any) -> Ints:
    """The rows of the fitted slice at `time` that `cells` names, in its order. None is all."""
    piece = run.slices.fitted[measured_index(run.slices, time)]
    if cells is None:
        return np.arange(piece.cells)
    rows = _by_label(run, piece, cells) if isinstance(cells, Mapping) else _by_values(piece, cells)
    if not len(rows):
        raise InputError(f"No cell of slice {piece.label} is chosen. Choose at least one.")
    return rows


def _listed(values: Any) -> np.ndarray:
    return np.atleast_1d(sorted(values) if isinstance(values, set | frozenset) else values)


def _by_label(run: Run, piece: Slice, wanted: Mapping[str, Any]) -> Ints:
    mask = np.ones(piece.cells, bool)
    for key, values in wanted.items():
        labels = label_column(run, piece, key)
        names = [str(v) if str(v) in labels.categories else label_text(v) for v in _listed(values)]
        if unknown := [name for name in names if name not in labels.categories]:
            raise InputError(
                f"No cell of slice {piece.label} has {key} {unknown[0]!r}."
                f"{did_you_mean(unknown[0], labels.categories)} Give one of "
                f"{', '.join(labels.categories[:30])}."
            )
        mask &= labels.isin(names)
    return np.flatnonzero(mask)


def _by_values(piece: Slice, cells: Any) -> Ints:
    values = _listed(cells)
    if values.ndim == 1:
        kind = pd.api.types.infer_dtype(values, skipna=False) if len(values) else "integer"
        if kind == "string":
            return _by_name(piece, values)
        if kind == "boolean" and len(values) == piece.cells:
            return np.flatnonzero(values)
        if kind == "integer" and ((values >= 0) & (values < piece.cells)).all():
            return values.astype(np.int64)
    raise InputError(
        f"Slice {piece.label} has {piece.cells:,} cells. Choose among them by names, by positions "
        f"from 0 to {piece.cells - 1}, by a mask of that length, or by {{label key: labels}}."
    )


def _by_name(piece: Slice, wanted: np.ndarray) -> Ints:
    names = pd.Index(piece.names())
    single = np.flatnonzero(~names.duplicated(keep=False))
    found = names[single].get_indexer(wanted)
    if (found < 0).any():
        name = str(wanted[found < 0][0])
        raise InputError(
            f"Slice {piece.label} has {(names == name).sum()} cells named {name!r}. Give names "
            "that it has once each, or choose by a mask or by positions."
        )
    return single[found]
