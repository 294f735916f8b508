"""The inputs' obs columns: the labels of the fit, and any other that the run has kept."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from tpdate_dist.data.slices import Slice, Slices
from tpdate_dist.inputs.source_slice import as_labels
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.interface.wording import listing
from tpdate_dist.prediction.selection import Cells
from tpdate_dist.runs.run import Run


def carried_labels(slices: Slices, chosen: Sequence[Cells]) -> dict[str, pd.Categorical]:
    """The fit's labels of the chosen cells, in order."""
    labels = {index: slices.fitted[index].labels() for index in {cells.index for cells in chosen}}
    return {
        key: _joined([labels[c.index][key][c.rows] for c in chosen])
        for key in labels[chosen[0].index]
    }


def carried_samples(slices: Slices, chosen: Sequence[Cells]) -> pd.Categorical:
    """The samples of the chosen cells, under --sample-key."""
    samples = ((slices.fitted[cells.index].samples(), cells.rows) for cells in chosen)
    found = union_categoricals([own[rows] for own, rows in samples if own is not None])
    return found.remove_unused_categories()


def carried_column(run: Run, key: str, chosen: Sequence[Cells]) -> np.ndarray | pd.Categorical:
    """obs[key] of the chosen cells, of one type whichever slices they come from."""
    columns = [_kept(run, piece, key) for piece in run.slices.fitted]
    rows = [columns[cells.index].iloc[cells.rows] for cells in chosen]
    kinds = {column.dtype.kind for column in columns}
    complete = not any(column.isna().any() for column in columns)
    if kinds <= set("iuf") or (kinds == {"b"} and complete):
        types = (getattr(column.dtype, "numpy_dtype", column.dtype) for column in columns)
        dtype = np.result_type(*types, *([] if complete else [np.float32]))
        if complete:
            return np.concatenate([part.to_numpy(dtype) for part in rows])
        return np.concatenate([part.to_numpy(dtype, na_value=np.nan) for part in rows])
    return _joined([as_labels(part) for part in rows])


def label_column(run: Run, piece: Slice, key: str | None) -> pd.Categorical:
    """obs[key] of a slice as labels. The key may be left out if the fit had only one label."""
    if not isinstance(key, str | None):
        raise InputError(f"{Option('label_key')} is {key!r}. Give the name of one column.")
    labels = piece.labels()
    if key is None and len(labels) == 1:
        (key,) = labels
    if key is not None:
        return labels[key] if key in labels else as_labels(_kept(run, piece, key))
    if known := _keys(run):
        raise InputError(
            f"Name the column of types with {Option('label_key')}: {listing(known, 30)}."
        )
    raise InputError(f"This run has no labels. Fit again with {Option('label_key')} KEY.")


def _joined(parts: Sequence[pd.Categorical]) -> pd.Categorical:
    """Categories that are sorted in every slice stay sorted, so that plots colour them alike."""
    in_order = all(part.categories.is_monotonic_increasing for part in parts)
    return union_categoricals(parts, sort_categories=in_order, ignore_order=True)


def _keys(run: Run) -> list[str]:
    kept = [run.measured.columns(piece) for piece in run.slices.fitted] if run.measured else []
    return list(dict.fromkeys([*run.settings.label_key, *(key for keys in kept for key in keys)]))


def _kept(run: Run, piece: Slice, key: str) -> pd.Series:
    if run.measured and key in _keys(run):
        return run.measured.column(piece, key)
    has = f"It has {listing(_keys(run), 30)}. Name one of them" if _keys(run) else "Add it to obs"
    remedy = f"{has}, or fit again" if run.measured else "Fit again"
    raise InputError(f"This run has no column {key!r}. {remedy} with {Option('label_key', key)}.")
